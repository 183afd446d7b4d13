"""A whole fit: the choices of form and process, and then the sandwich and checks of the winner."""

from .._common.threads import serial_blas
from .._design import Design
from .estimate import Estimate, Settings, solve, with_checks, with_sandwich
from .forms import allow_for_surfaces, choose_form
from .process import with_shared_process


def fit_model(design: Design, settings: Settings) -> Estimate:
    """Return the best of the models that the design and the settings leave open."""
    with serial_blas():
        # 1. Fit the model, in both forms if its exposure is a bare column.
        best = choose_form(design, settings) if settings.choose_form else solve(design, settings)

        # 2. Groups that have the same shocks are better served by one process. With another
        #    process, the forms must be weighed again.
        best, is_shared = with_shared_process(best)
        if is_shared and settings.choose_form:
            best = choose_form(best.design, settings, known=best)

        # 3. A form that the user gave may still be wrong.
        if settings.mix_forms and not settings.choose_form:
            best = allow_for_surfaces(best)
        return with_checks(best) if settings.checks else with_sandwich(best)
