"""Result methods that take data, and the summary. This completes the regressors' base class."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._docstrings import shared_docs
from .._frame.features import read_after_fit
from .._frame.limits import check_integer
from .._inference import outcomes, report
from .._inference.effects import Effects
from .._inference.intervals import limits
from .._inference.summary import Summary
from .._typing import Array
from .association import AssociationTestResult, bootstrap_test
from .curves import CurveResults
from .effects import EffectResults
from .questions import interval, number, result_frame
from .reading import read_weight, term_columns


class BaseRegressor(CurveResults, EffectResults):
    """A regressor with all of its results."""

    @shared_docs
    def exposure_effect(self, X: Any, level: float = 0.95, *, exposure: Any = None) -> pd.DataFrame:
        """Return the exposure term with the intercept, on the link scale, row by row.

        Parameters
        ----------
        {X}
        {level}
        {exposure}

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, on the index of X.
        """
        index, reading = self._exposure_index(exposure), self._read(X)
        reading.filled_columns.clear()
        reading.warn_if_filled()
        bounds = outcomes.exposure_limits(self._model, index, reading.rows, self._draws(), level)
        return result_frame({}, bounds, "link scale", reading.table.frame.index)

    @shared_docs
    def predict_interval(self, X: Any, kind: str = "mean", level: float = 0.95) -> pd.DataFrame:
        """Return each row's mean, with an interval for that mean or for a new outcome.

        Parameters
        ----------
        {X}
        kind : {"mean", "observation"}, default="mean"
            What the interval is for. Limits for a count are whole numbers, both included, so
            they cover somewhat more than ``level``.
        {level}

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``lower`` and ``upper``, on the index of X.
        """
        if kind not in ("mean", "observation"):
            raise ValueError(f'kind must be "mean" or "observation"; got {kind!r}.')
        reading = self._read(X)
        reading.warn_if_filled()
        find = outcomes.mean_limits if kind == "mean" else outcomes.observation_limits
        bounds = find(self._model, reading.rows, self._draws(), level)
        return result_frame({}, bounds, kind, reading.table.frame.index)

    @shared_docs
    def attributable(
        self,
        X: Any,
        y: Any,
        reference: float,
        within: Any = None,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the outcomes attributable to exposure, from the backward perspective.

        The number is the sum over the complete rows of y (1 - m0 / m), where m is the mean
        after the row's own history and m0 the mean had exposure stayed at ``reference``. For
        "gaussian" it is the sum of m - m0. The fraction is that over the sum of y on those rows.

        Parameters
        ----------
        {X}
        {y}
        reference : float
            The counterfactual exposure, such as the estimate of `minimum_risk`.
        within : (float, float), default=None
            Count only the rows whose typical exposure is at least the first and below the
            second; None is no limit. That is the mean of a row's history, weighted by the size
            of each lag's effect. Parts that meet, such as cold and heat, add up to the whole.
        {level}
        {sample_weight}
        {exposure}
        group : label, default=None
            In a model with ``by``, count only this level's rows.

        Returns
        -------
        DataFrame
            Rows ``number`` and ``fraction``; columns ``estimate``, ``lower`` and ``upper``.
            ``attrs["n_samples"]`` is the number of complete rows.
        """
        index, baseline = self._exposure_index(exposure), np.array([number(reference, "reference")])
        reading, outcome, usable = self._read_with_outcome(X, y)
        model, draws, groups = self._model, self._draws(comparison=True), reading.rows.groups
        term, weight = model.exposures[index], read_weight(sample_weight, reading.table)
        if group is not None:
            usable &= groups == self._group_code(group)
        counted = usable.copy()
        features = Effects(term, 0, draws).sustained_features(baseline)
        for code in np.unique(groups[usable]):
            effects = Effects(term, code, draws)
            effects.check_range(baseline, features)
            if within is not None:
                (low, high), rows = interval(within), usable & (groups == code)
                typical = effects.typical_exposure(
                    term_columns(reading.table, model, term, False)[rows]
                )
                counted[rows] = (typical >= low) & (typical < high)
        burden = outcomes.attributable_number(
            model, index, reading.rows[counted], outcome[counted], weight[counted], features, draws
        )
        both = np.column_stack([burden, burden / (weight[usable] @ outcome[usable])])
        frame = result_frame({}, limits(both, level), "attributable", ["number", "fraction"])
        frame.attrs["n_samples"] = int(usable.sum())
        return frame

    @shared_docs
    def residuals(self, X: Any, y: Any, kind: str = "quantile") -> Array:
        """Return one residual for each row; NaN for a row that `fit` would leave out.

        Parameters
        ----------
        {X}
        {y}
        kind : {"quantile", "deviance", "pearson", "response"}, default="quantile"
            Randomized quantile residuals (Dunn and Smyth, 1996) are standard normal if the
            model is right. Deviance and Pearson residuals are divided by the root of ``scale_``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals, the same on every call.
        """
        reading, outcome, usable = self._read_with_outcome(X, y)
        residuals = np.full(len(outcome), np.nan)
        mu = self._model.mean(reading.rows[usable])
        residuals[usable] = outcomes.residuals(self._model, outcome[usable], mu, kind)
        return residuals

    @shared_docs
    def association_test(
        self,
        X: Any,
        y: Any,
        n_boot: int = 199,
        n_jobs: int | None = None,
        *,
        sample_weight: Any = None,
        exposure: Any = None,
        progress: bool = True,
    ) -> AssociationTestResult:
        """Test for no association, by a parametric bootstrap from the fit without the exposure.

        The lag weights are not identified when there is no association, so a Wald test does
        not hold. The statistic is the gain in LAML. Other exposures stay in both models.

        Parameters
        ----------
        {X}
        {y}
        n_boot : int, default=199
            The number of bootstrap data sets; the least p-value is 1 / (n_boot + 1).
        n_jobs : int, default=None
            The number of joblib workers. The result does not depend on it.
        {sample_weight}
        {exposure}
        progress : bool, default=True
            Whether to show a progress bar.

        Returns
        -------
        AssociationTestResult
            With ``pvalue`` and ``statistic``.
        """
        index, n_boot = self._exposure_index(exposure), check_integer(n_boot, "n_boot", 1)
        if self._report.weighted and sample_weight is None:
            raise ValueError("The model was fitted with sample_weight. Pass it here too.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # fit has given them already
            fitting = self._prepare(read_after_fit(self, X), y, sample_weight, self.terms_)
        settings = self._solver_settings(fitting, self._model.posterior.seed, verbose=False)
        return bootstrap_test(fitting, index, settings, n_boot, n_jobs, progress)

    @shared_docs
    def summary(self, level: float = 0.95) -> Summary:
        """Return an account of the fit, with warnings about what to check.

        Parameters
        ----------
        {level}

        Returns
        -------
        Summary
            It prints as text and renders in notebooks.
        """
        model, fit, draws = self._fitted(), self._report, self._draws()
        family = model.family
        facts = {"Family": f"{family.name} ({family.link_name} link)"}
        for term in model.exposures:
            window = "" if term.exposure.bare else f"lags 0 to {term.exposure.columns.max_lag}"
            low, high = term.exposure.quantiles[[0, -1]]
            facts[f"Exposure {term.exposure.name}"] = (
                f"{window}, values from {low:.4g} to {high:.4g}" if window else "a bare array"
            )
        facts["Rows used"] = f"{self.n_samples_fit_:,}"
        causes = [f"{count:,} for {cause}" for cause, count in fit.left_out.items()]
        facts["Rows left out"] = ", ".join(causes) or "none"
        if self.theta_ is not None:
            facts["Theta"] = f"{self.theta_:.4g}" + " (as good as Poisson)" * (self.theta_ > 1e6)
        if family.extra == "scale":
            facts["Scale"] = f"{self.scale_:.4g}"
        for name, value in (("Log-likelihood", self.loglik_), ("AIC", self.aic_)):
            facts[name] = f"{value:.1f}" if family.has_likelihood else "none for a quasi family"
        facts["LAML"], facts["Total edf"] = f"{self.laml_:.2f}", f"{self.edf_:.2f}"
        facts["Converged"] = (
            f"{'yes' if self.converged_ else 'NO'}, after {self.n_iter_} iterations "
            f"({fit.n_hessians} Hessians over all starts)"
        )
        cautions = [] if self.converged_ else ["The fit did not converge. Do not report it."]
        errors = model.posterior.standard_errors(self.smoothing_uncertainty)
        return Summary(
            self._title if model.exposures else "GAM",
            facts,
            report.term_table(fit),
            report.coefficient_table(model, draws, errors, level),
            [*cautions, *report.cautions(model, fit, draws)],
        )
