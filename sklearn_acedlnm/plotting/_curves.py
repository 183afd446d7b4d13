"""Displays of a lag term's weights w and its response f, and of the parts of a mixture."""

from typing import Any, Self

import pandas as pd
from matplotlib.axes import Axes

from .._common.aliases import Label
from .._common.docstrings import shared_docs
from .._estimators import LagEstimator
from .._results.effects import curves as lag_curves
from .._results.reporting import ColumnLabels, Naming
from .._terms import ExposureTerm
from ._display import CurveDisplay
from ._models import (
    collect,
    is_number,
    lag_label,
    modifier_values,
    regressors,
)
from ._style import RUG_LEVELS, literal, wrap
from ._types import Models, ModifierGrid, Reference, ResultOptions, WhichExposure

_NAME_LETTERS = 13  # on one line of a column's name, under its weight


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
        modifier: ModifierGrid = None,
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
        naming = Naming(labels)
        _, terms, name = _weighted_terms(estimator, exposure, naming)
        modifiers, _ = modifier_values(terms, modifier, naming)
        curves = collect(
            estimator,
            lambda model: {
                label: model.lag_weights(simultaneous=simultaneous, modifier=at, **options)
                for label, at in modifiers.items()
            },
        )
        ylabel = "Lag weight" if name is None else f"Lag weight of {name}"
        if name is None:  # a mixture has a curve for each column
            curves = {naming.name(label): curve for label, curve in curves.items()}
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
        modifier: ModifierGrid = None,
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
        naming = Naming(labels)
        first, terms, name = _weighted_terms(estimator, exposure, naming)
        modifiers, held = modifier_values(terms, modifier, naming)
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
        rug = None
        if len(curves) == len(modifiers) and len(terms) == 1:
            rug = first.exposure_quantiles(
                RUG_LEVELS, cumulative=True, exposure=exposure, group=group
            )
        references = [curve.attrs.get("reference") for curve in curves.values()]
        return cls._of(
            curves,
            "Index of the mixture"
            if len(terms[0].exposures) > 1
            else f"Cumulative exposure to {name}",
            rug=rug,
            reference=None if reference is None else references,
            reference_name="" if is_number(reference) else "minimum risk",
            notes=held,
        ).plot(ax, **line_kw)


@shared_docs
class MixtureWeightsDisplay(CurveDisplay):
    """Each column's weight in the index of a `Mixture`.

    {curve_display}
    """

    def _tick_label(self, level: Label) -> str:
        return wrap(literal(level), _NAME_LETTERS)  # a pollutant's name is not to be cut short

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: Models,
        *,
        level: float = 0.95,
        exposure: WhichExposure = None,
        labels: ColumnLabels = None,
        ax: Axes | None = None,
        **line_kw: Any,
    ) -> Self:
        """Draw ``mixture_weights``.

        Parameters
        ----------
        {estimators}
        {level}
        exposure : Mixture or list of column names, default=None
            Which one, in a model with several.
        {labels}
        {ax}

        Returns
        -------
        display
            It holds the weights and the artists.
        """
        naming = Naming(labels)

        def weights(model: LagEstimator) -> pd.DataFrame:
            table = model.mixture_weights(level, exposure=exposure)
            return table.rename(index=naming.name).reset_index()

        return cls._of(collect(estimator, weights), "", "Weight in the mixture").plot(ax, **line_kw)


def _weighted_terms(
    estimator: Models, exposure: WhichExposure, naming: Naming
) -> tuple[LagEstimator, list[ExposureTerm], str | None]:
    """Return the first model, the terms meant, and their exposure in print; None for a mixture."""
    model = next(iter(regressors(estimator).values()))
    results = model._results()
    if (mixture := lag_curves.asked_mixture(results, exposure)) is not None:
        return model, [mixture], None
    terms = results.terms_of(exposure)
    return model, terms, naming.name(terms[0].exposure.name)
