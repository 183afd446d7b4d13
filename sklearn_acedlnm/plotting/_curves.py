"""Displays of the two curves of a lag term: its weights w, and its response f."""

from typing import Any, Self

from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._docstrings import shared_docs
from .._results.reporting import ColumnLabels, Naming
from .._typing import Label
from ._display import CurveDisplay
from ._models import (
    collect,
    first_model,
    is_number,
    lag_label,
    lag_terms,
    modifier_values,
    regressors,
)
from ._style import RUG_LEVELS
from ._types import Models, Reference, ResultOptions, WhichExposure


@shared_docs
class LagWeightsDisplay(CurveDisplay):
    """The lag weights w.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Models,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: ArrayLike | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``lag_weights``.

        Parameters
        ----------
        {estimators}
        {level}
        {simultaneous}
        {exposure}
        {group}
        {modifiers}
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        options = ResultOptions(level=level, exposure=exposure, group=group)
        first, name = first_model(estimator, exposure)
        naming = Naming(labels)
        modifiers, _ = modifier_values(first, name, modifier, naming)
        curves = collect(
            estimator,
            lambda model: {
                label: model.lag_weights(simultaneous=simultaneous, modifier=at, **options)
                for label, at in modifiers.items()
            },
        )
        ylabel = f"Lag weight of {naming.name(name)}"
        return cls._of(curves, lag_label(estimator), ylabel).plot(ax, **line_kw)


@shared_docs
class ResponseCurveDisplay(CurveDisplay):
    """The response curve f, with a rug of the cumulative exposure at every half percent.

    {curve_display}
    """

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Models,
        *,
        reference: Reference | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        exposure: WhichExposure = None,
        group: Label | None = None,
        modifier: ArrayLike | None = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``response_curve``. Among several models, a GAM is put on the ACE model's scale.

        Parameters
        ----------
        {estimators}
        reference : float or "minimum", default=None
            The cumulative exposure at which f is zero; None centres each curve.
        {level}
        {simultaneous}
        {exposure}
        {group}
        {modifiers}
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the curves and the artists.
        """
        several = len(regressors(estimator)) > 1
        options = ResultOptions(level=level, exposure=exposure, group=group)
        first, name = first_model(estimator, exposure)
        naming = Naming(labels)
        modifiers, held = modifier_values(first, name, modifier, naming)
        curves = collect(
            estimator,
            lambda model: {
                label: model.response_curve(
                    None,
                    reference,
                    ace_scale=several,
                    simultaneous=simultaneous,
                    modifier=at,
                    **options,
                )
                for label, at in modifiers.items()
            },
        )
        terms = lag_terms(first).get(name, [])
        rug = None
        if len(curves) == len(modifiers) and (len(terms) < 2 or hasattr(exposure, "column")):
            rug = first.exposure_quantiles(
                RUG_LEVELS, cumulative=True, exposure=exposure, group=group
            )
        references = [curve.attrs.get("reference") for curve in curves.values()]
        return cls._of(
            curves,
            f"Cumulative exposure to {naming.name(name)}",
            rug=rug,
            reference=None if reference is None else references,
            reference_name="" if is_number(reference) else "minimum risk",
            notes=held,
        ).plot(ax, **line_kw)
