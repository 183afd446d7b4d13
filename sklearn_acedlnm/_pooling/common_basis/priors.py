"""The prior of each coefficient of the adaptive forms."""

from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..first_stage import CommonComponents, CommonForm, CommonIndex, RampBasis
from .choice import FormChooser


class FormPrior(NamedTuple):
    """Each coefficient of a form is N(0, v sd^2), with one v for each component.

    Attributes
    ----------
    components : list of str
        Each coefficient's component. Its name begins with its part along exposure, up to a comma.
    sd : ndarray of shape (size,)
        Its standard deviation at v = 1.
    is_fixed : ndarray of bool, shape (size,)
        Whether v is one for the pooled effect, and is not estimated.
    """

    components: list[str]
    sd: Array
    is_fixed: Array


def form_prior(form: CommonForm, chooser: FormChooser) -> FormPrior:
    """Return the prior of one of the forms that ``chooser`` has made."""
    ones = np.ones(form.size)
    if isinstance(form, CommonComponents):
        return FormPrior(form.components, ones, np.zeros(form.size, bool))
    if isinstance(form, CommonIndex) and isinstance(form.basis, RampBasis):
        # The turns are measured from weights that the data have suggested. An estimate of their
        # variance would be near zero, and would take those weights for known.
        components = form.basis.names + ["turns"] * form.turns.shape[1]
        return FormPrior(components, ones, np.array(components) == "turns")
    # An unpenalized term beside a penalized one. Any one of its columns may explain the whole
    # outcome, which is too weak a prior to shrink it.
    spread = form.design(form.lags_of(chooser.histories)).std(axis=0)
    return FormPrior(["unpenalized"] * form.size, chooser.outcome_sd / spread, ones > 0)
