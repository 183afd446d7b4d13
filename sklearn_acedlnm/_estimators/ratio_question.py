"""One rate ratio, asked of many fits: those of placebos, or of a sensitivity analysis."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from .._common.aliases import Array, Label, RowValues, TableLike
from .._common.arguments import LIMIT_COLUMNS, finite
from .._common.progress import in_parallel
from .._common.warn import warn
from .._results.fitted import Effect, EffectResults, Reference

AS_FITTED = "as fitted"

# For each label, the arguments of ``set_params``. Mapping's keys must match exactly, hence Any.
Variants: TypeAlias = Mapping[Any, Mapping[str, Any]]
# What tells a refit apart, its unfitted model, and its X, y and weights.
Job: TypeAlias = tuple[Hashable, BaseEstimator, TableLike, ArrayLike, RowValues | None]


class Answering(Protocol):
    """A fitted model that can be asked."""

    n_samples_fit_: int

    def rate_ratio(self, *args: Any, **kwargs: Any) -> pd.DataFrame: ...

    def check(self) -> pd.DataFrame: ...


def variant_models(estimator: BaseEstimator, variants: Variants) -> dict[Hashable, BaseEstimator]:
    """Return an unfitted model for each variant. A slip in any is refused before all fits."""
    is_mapping = isinstance(variants, Mapping) and len(variants) > 0
    if not is_mapping or not all(isinstance(each, Mapping) for each in variants.values()):
        raise ValueError(
            "variants must be a dict from labels to settings, such as "
            f"{{'lags to 7': {{'max_lag': 7}}}}; got {variants!r}."
        )
    if AS_FITTED in variants:
        raise ValueError(f"{AS_FITTED!r} labels the fitted model's own row. Take another label.")
    models: dict[Hashable, BaseEstimator] = {}
    for label, settings in variants.items():
        try:
            models[label] = clone(estimator).set_params(**settings)
        except ValueError as error:
            raise ValueError(f"The variant {label!r} cannot be set. {error}") from None
    return models


@dataclass
class RatioQuestion:
    """A rate ratio to ask of other fits. It holds nothing of a fit, so workers get it cheaply.

    ``reference`` is a number: a "minimum" or a median is settled once, by the first fit.
    """

    values: Array
    reference: float
    level: float
    exposure: str
    group: Label | None
    modifier: float | None
    measure: str  # such as "rate ratio"
    per: float | None = None  # the rise from the reference, if the values were given so

    @classmethod
    def of(
        cls,
        results: EffectResults,
        effect: Effect,
        value: ArrayLike | None,
        reference: Reference | None,
        per: float | None,
        level: float,
        group: Label | None,
        modifier: float | None,
    ) -> Self:
        if (value is None) == (per is None) or (per is None and reference is None):
            raise ValueError(
                'Say what to compare: value and reference, which may be "minimum", or per=10 for '
                "a rise from the median."
            )
        if reference is None:
            reference = float(np.median(effect.exposure.quantiles))
        baseline = results.reference(effect, reference)
        values = finite(value, "value") if per is None else baseline + finite(per, "per")
        name, measure = effect.exposure.name, results.fit.family.effect_name
        return cls(values.ravel(), baseline, level, name, group, modifier, measure, per)

    def ask(self, model: Answering) -> pd.DataFrame:
        """Return a fitted model's ratios, with its failed checks in place of its warnings."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            frame = model.rate_ratio(
                self.values,
                self.reference,
                level=self.level,
                exposure=self.exposure,
                group=self.group,
                modifier=self.modifier,
            )
        checks = model.check()
        failed = ", ".join(checks["check"][~checks["passed"]].unique())
        return frame.assign(failed_checks=failed, n_samples=model.n_samples_fit_)

    def refit_and_ask(
        self,
        key: Hashable,
        model: BaseEstimator,
        X: TableLike,
        y: ArrayLike,
        weight: RowValues | None,
    ) -> tuple[Hashable, pd.DataFrame]:
        """Return ``key``, and the ratios of the model fitted to these data or else its error."""
        silent = {name: 0 for name in model.get_params() if name.endswith("verbose")}
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                fitted = clone(model).set_params(**silent).fit(X, y, weight)
            return key, self.ask(fitted)
        except ValueError as error:
            return key, pd.DataFrame({"value": self.values, "error": str(error)})

    def beside(
        self, fitted: Answering, jobs: Sequence[Job], n_jobs: int | None, progress: bool
    ) -> pd.DataFrame:
        """Return the table of a sensitivity analysis: the fitted model, and then each job."""
        answers = dict(in_parallel(self.refit_and_ask, jobs, n_jobs, "analyses", progress))
        in_order = {key: answers[key] for key, *_ in jobs}
        return self.table("analysis", {AS_FITTED: self.ask(fitted), **in_order})

    def table(self, name: str, answers: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
        """Stack the answers, with their keys in a first column ``name``. Warn of failed fits."""
        stacked = pd.concat(answers.values(), ignore_index=True)
        stacked[name] = pd.Series([key for key, rows in answers.items() for _ in range(len(rows))])
        columns = [name, "value", *LIMIT_COLUMNS, "failed_checks", "error", "n_samples"]
        table = stacked.reindex(columns=columns).astype({"n_samples": "Int64"})
        table.attrs.update(reference=self.reference, exposure=self.exposure)
        if self.per is not None:
            table.attrs["per"] = self.per
        if len(failed := table.dropna(subset="error")):
            warn(
                f"{failed[name].nunique()} of {len(answers)} fits failed. {failed['error'].iloc[0]}"
            )
        return table.rename_axis(columns=self.measure)
