"""One model for each site, pooled by meta-regression."""

import os
import warnings
from collections.abc import Hashable
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .._common.aliases import Array, Column, Label, RowValues, TableLike
from .._common.docstrings import shared_docs
from .._common.warn import warn
from .._design import read_weight
from .._frame.table import as_table, read_after_fit, read_for_fit
from .._pooling import StudyPlan, TwoStageStudy, fit_study
from .._pooling.first_stage import (
    ModeratorSource,
    SiteJobs,
    outcome_series,
    pass_on,
    site_clusters,
    site_moderators,
    site_positions,
    warn_of_spellings,
)
from .._pooling.results import TwoStageResults, summary
from .._pooling.second_stage import BetweenUncertainty
from .._results.fitted import Reference, require_weights
from .._results.reporting import ColumnLabels, Summary
from .._saving.checkpoint import Checkpoint
from .._saving.state import public
from .._transformers.pipelines import regressor_of
from .base import LagEstimator
from .pooled import PooledEstimator
from .pooled_variants import given_variants, usual_variants
from .ratio_question import AS_FITTED, RatioQuestion, Variants


@public
@shared_docs
class TwoStageModel(PooledEstimator):
    """Fit each site apart, and pool the exposures' effects by multivariate meta-regression.

    Results give the pooled effect, or with ``site=`` that site's best linear unbiased prediction
    (BLUP), which borrows from the others. A site's penalized curve is shrunk, so what is pooled is
    its likelihood, and the adaptive smoothness acts on all sites at once. Chosen bases give the
    classical analysis of dlnm and mixmeta. Terms may have ``by=`` and ``modifier=``.

    Every lag term is pooled, with the covariances between them, so results take ``exposure=`` and
    the joint questions. The first exposure's are the same as if it alone were pooled.

    Parameters
    ----------
    estimator : LagModel or Pipeline
        The model of one site.
    site : column name
        What tells the sites apart.
    moderators : column name, list of them, or DataFrame, default=None
        Characteristics that may explain how sites differ: columns that are constant within each
        site, or a frame whose index is the site.
    scale : {"absolute", "percentile"}, default="absolute"
        Whether sites are alike at the same exposure, or at the same percentile of their own. With
        "percentile", results take and give percentiles from 0 to 100, and show the exposures in a
        column ``exposure``. Only ``per=`` stays in the exposure's units.
    exposure : column name, default=None
        The first exposure, of which results and attributes speak unless told another. None takes
        that of a `LagModel`, or a pipeline's first in the order of their names.
    between_uncertainty : "auto" or bool, default="auto"
        Whether intervals allow for the error in the estimated variance between sites, and for
        errors that sites share on the same dates. False gives mixmeta's pooled intervals, which
        are too narrow with few sites. "auto" is True, except that a classical analysis which finds
        no variance between sites takes that as known.
    cluster : column name, default=None
        What groups the sites, such as the country. Clusters then differ from each other, and sites
        within them. Pooled intervals rest on the number of clusters, and need several.
    checkpoint : path, default=None
        A folder that keeps each finished fit, from which an interrupted run resumes. It holds
        pickles, so use only a folder that you trust.
    {study_parameters}

    Attributes
    ----------
    estimators_ : dict
        Each pooled site's own fit of ``estimator``, which borrows nothing from the others.
    sites_ : list
        The pooled sites.
    failures_ : dict
        Why each other site failed.
    heterogeneity_ : Heterogeneity
        Cochran's ``q`` of the cumulative curves, its ``pvalue``, and ``i2`` in percent.
    moderator_tests_ : DataFrame
        For each moderator, Wald's test that the cumulative curve does not change along it.
    form_ : lag term, or list of them
        The term that was pooled. A bare column is a `CrossBasis`, unless the sites together clearly
        favour an `Ace`.
    n_samples_fit_ : int
        The rows that the pooled sites' fits used.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    Gasparrini, Armstrong and Kenward (2012). Multivariate meta-analysis for non-linear and other
    multi-parameter associations. Statistics in Medicine.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm import DistributedLag, LagModel, TwoStageModel
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> towns = [make_ace(400, random_state=k) for k in range(3)]
    >>> data = pd.concat(each.X.assign(y=each.y, town=k) for k, each in enumerate(towns))
    >>> one = LagModel(DistributedLag("exposure"), "time", adjust=None)
    >>> model = TwoStageModel(one, "town", progress=False).fit(data, "y")
    >>> model.rate_ratio(per=1, site=model.sites_)["town"].tolist()
    [0, 1, 2]
    """

    estimators_: dict[Label, BaseEstimator]
    failures_: dict[Label, str]
    _study: TwoStageStudy

    def __init__(
        self,
        estimator: BaseEstimator,
        site: Column,
        *,
        moderators: ModeratorSource = None,
        scale: Literal["absolute", "percentile"] = "absolute",
        n_jobs: int | None = None,
        exposure: Column | None = None,
        between_uncertainty: BetweenUncertainty = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
        cluster: Column | None = None,
    ) -> None:
        self.estimator = estimator
        self.site = site
        self.moderators = moderators
        self.scale = scale
        self.n_jobs = n_jobs
        self.exposure = exposure
        self.between_uncertainty = between_uncertainty
        self.checkpoint = checkpoint
        self.progress = progress
        self.cluster = cluster

    @shared_docs
    def fit(self, X: TableLike, y: RowValues, sample_weight: RowValues | None = None) -> Self:
        """Fit the sites and pool them. A site that fails is left out, with a warning.

        Parameters
        ----------
        X : DataFrame
            The rows of all sites.
        y : column name or array-like of shape (n_samples,)
            The outcome; NaN where it is missing.
        {sample_weight}

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(X, y, sample_weight)

    def _fit(
        self,
        X: TableLike,
        y: RowValues,
        sample_weight: RowValues | None,
        by_site: dict[Label, BaseEstimator] | None = None,
        with_others: bool = True,
    ) -> Self:
        """Do what `fit` does. ``by_site`` takes the place of ``estimator``, at just those sites."""
        self._check_settings()

        # 1. Read the sites, and what is known of each.
        table = as_table(X, type(self).__name__)
        positions, outcome = site_positions(table, self.site), outcome_series(table, y)
        weight = None if sample_weight is None else read_weight(sample_weight, table)
        if by_site is not None:
            positions = {site: rows for site, rows in positions.items() if site in by_site}
        if len(positions) < 2:
            raise ValueError(f"Pooling needs at least 2 sites, but {self.site!r} has only one.")
        warn_of_spellings(table, self.site, "site")
        moderators = site_moderators(self.moderators, table, self.site, positions)
        clusters = None if self.cluster is None else site_clusters(self.cluster, table, positions)

        # 2. Fit and pool.
        checkpoint = None
        if self.checkpoint is not None:
            identity = {
                "estimator": [self.estimator, self.site, self.exposure],
                "data": [table.frame, outcome, weight],
            }
            checkpoint = Checkpoint(self.checkpoint, identity, log="sites.jsonl")
        jobs = SiteJobs(
            table.frame, outcome, weight, positions, self.n_jobs, self.progress, checkpoint
        )
        percentile = self.scale == "percentile"
        plan = StudyPlan(
            {site: by_site[site] if by_site else self.estimator for site in positions},
            self.exposure,
            moderators,
            clusters,
            percentile,
            self.between_uncertainty,
            with_others,
        )
        study, estimators = fit_study(jobs, plan)
        if jobs.failures:
            warn(summary.failure_note(jobs.failures, len(estimators)))
        pass_on(study.notes)

        # 3. Only now change the model, so that an error or an interrupt leaves it as it was.
        read_for_fit(self, X)  # keeps the names of the columns
        self._adopt(study, table.resolve(self.site, "site"))
        self.estimators_ = estimators
        self.failures_ = jobs.failures
        return self

    def _check_settings(self) -> None:
        if not isinstance(regressor_of(self.estimator), LagEstimator):
            raise ValueError(
                "estimator must be a LagModel, or a Pipeline that ends in one of this package's "
                f"regressors; got {self.estimator!r}."
            )
        if not isinstance(self.scale, str) or self.scale not in ("absolute", "percentile"):
            raise ValueError(f'scale must be "absolute" or "percentile"; got {self.scale!r}.')
        if self.between_uncertainty not in (True, False, "auto"):
            raise ValueError(
                f'between_uncertainty must be True, False or "auto"; got '
                f"{self.between_uncertainty!r}."
            )

    def predict(self, X: TableLike) -> Array:
        """Return the mean outcome of each row, from the own fit of its site.

        That fit's trend and season go with its own curve, so the BLUP is not used.

        Parameters
        ----------
        X : DataFrame
            Rows of sites that were fitted.

        Returns
        -------
        ndarray of shape (n_samples,)
            The means.
        """
        return self._by_row(X, "predict")

    def complete_rows(self, X: TableLike) -> Array:
        """Say which rows have a complete history and all their covariates.

        Parameters
        ----------
        X : DataFrame
            Rows of sites that were fitted.

        Returns
        -------
        ndarray of bool, shape (n_samples,)
            True for those rows.
        """
        return self._by_row(X, "complete_rows")

    @shared_docs
    def score(self, X: TableLike, y: RowValues, sample_weight: RowValues | None = None) -> float:
        """Return the mean over sites of D², the share of deviance that their own fits explain.

        Parameters
        ----------
        X : DataFrame
            Rows of sites that were fitted.
        y : column name or array-like of shape (n_samples,)
            The outcome.
        {sample_weight}

        Returns
        -------
        float
            One for a perfect fit, and zero for one as good as each site's mean.
        """
        answers, table = self._answers(), read_after_fit(self, X)
        outcome, weight = outcome_series(table, y), read_weight(sample_weight, table)

        def site_score(regressor: BaseEstimator, features: TableLike, rows: Array) -> float:
            return regressor.score(features, outcome.iloc[rows], weight[rows])

        scores = answers.of_own_fits(table, site_score)
        return float(np.mean([score for _, score in scores]))

    @shared_docs
    def sensitivity(
        self,
        X: TableLike,
        y: RowValues,
        value: ArrayLike | None = None,
        reference: Reference | None = None,
        level: float = 0.95,
        *,
        per: float | None = None,
        variants: Variants | None = None,
        sample_weight: RowValues | None = None,
        exposure: Column | None = None,
        group: Label | None = None,
        modifier: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the pooled ratio under other trends, lags and forms, or under ``variants``.

        Each analysis fits all sites again and pools them. The usual menu is that of
        `LagModel.sensitivity`, as far as every site has it, and leaves no rows out. Its rows "time
        by 8 df a year alone" and "time by 12 df a year alone" adjust for time as most papers do.

        Parameters
        ----------
        X : DataFrame
            The rows of all sites.
        y : column name or array-like of shape (n_samples,)
            The outcome.
        value : float or array-like
            The sustained exposure of interest.
        reference : float or "minimum"
            The exposure to compare with; "minimum" is that of this fit.
        {level}
        per : float, default=None
            Instead of ``value``, a rise from ``reference``, which then defaults to the median.
        variants : dict, default=None
            In place of the usual menu: for each label, the settings to give `set_params`. One that
            this model lacks is its estimator's, as in ``{"lags to 7": {"max_lag": 7}}``.
        {result_weight}
        {exposure}
        group : label, default=None
            In a model with ``by``, which level; it must be given.
        {modifier}
        n_jobs, progress : default=None
            As for the fit, whose own they are by default.

        Returns
        -------
        DataFrame
            As from `LagModel.sensitivity`, with the ``n_sites`` that each analysis pooled.
        """
        # 1. This fit settles the question, on its own scale.
        answers = self._answers().about({"exposure": exposure, "modifier": modifier})
        view = answers.view(None)
        name = view.effect(view.terms_of(exposure), group, modifier).exposure.name
        asked = {"level": level, "exposure": name, "group": group, "modifier": modifier}
        own = self.rate_ratio(value, reference, per=per, **asked)
        values, baseline = own["value"].to_numpy(), own.attrs["reference"]
        question = RatioQuestion(
            values, baseline, level, name, group, modifier, own.columns.name, per
        )

        # 2. List the studies, each with any models by site.
        require_weights(answers.any_site.fit.report, sample_weight)
        template = clone(self).set_params(
            checkpoint=None,
            n_jobs=self.n_jobs if n_jobs is None else n_jobs,
            progress=self.progress if progress is None else progress,
        )
        studies: dict[Hashable, tuple[TwoStageModel, dict[Label, BaseEstimator] | None]]
        if variants is None:
            studies = {
                k: (clone(template), each) for k, each in usual_variants(answers, name).items()
            }
        else:
            studies = {k: (each, None) for k, each in given_variants(template, variants).items()}

        # 3. Fit one at a time, with its sites on the workers.
        found: dict[Hashable, pd.DataFrame] = {AS_FITTED: question.ask(self)}
        n_sites: dict[Hashable, int] = {AS_FITTED: len(self.sites_)}
        with_others = variants is not None or len(answers.study.in_effect) > 1
        for label in list(studies):
            model, by_site = studies.pop(label)
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    model._fit(X, y, sample_weight, by_site, with_others)
                found[label], n_sites[label] = question.ask(model), len(model.sites_)
            except ValueError as error:
                found[label] = pd.DataFrame({"value": values, "error": str(error)})
        table = question.table("analysis", found)
        table["n_sites"] = pd.array([n_sites.get(label) for label in table["analysis"]], "Int64")
        return table

    @property
    def n_samples_fit_(self) -> int:
        """The number of rows that the pooled sites' fits used."""
        check_is_fitted(self)
        return sum(regressor_of(each).n_samples_fit_ for each in self.estimators_.values())

    def check(self) -> pd.DataFrame:
        """Return the model checks of every site.

        Those that failed raise one `ModelCheckWarning`, when a result is first asked for.

        Returns
        -------
        DataFrame
            The site, ``check``, ``passed`` and ``advice``.
        """
        return self._answers().checks()

    @shared_docs
    def summary(self, level: float = 0.95) -> Summary:
        """Return the pooled ratios, the heterogeneity, the method, and what went wrong where.

        Parameters
        ----------
        {level}

        Returns
        -------
        Summary
            It prints as text and renders in notebooks.
        """
        answers, failures = self._answers(), self.failures_
        study, view = answers.study, answers.about({"exposure": answers.exposure_names}).view(None)
        notes = [summary.failure_note(failures, len(study.sites))] if failures else []
        notes += summary.check_notes(self.estimators_) + [message for _, message in study.notes]
        return summary.summarize_study(
            study, view, self.n_samples_fit_, len(failures), notes, level
        )

    @shared_docs
    def describe(self, labels: ColumnLabels = None) -> str:
        """Return a methods paragraph for this analysis.

        Parameters
        ----------
        {labels}

        Returns
        -------
        str
            Both stages. For one site's model in full, see ``describe`` of one of ``estimators_``.
        """
        study = self._answers().study
        first = regressor_of(self.estimators_[study.sites[0]])
        return summary.describe(study, first, len(self.failures_), labels)

    def _answers(self) -> TwoStageResults:
        check_is_fitted(self)
        return TwoStageResults(self._study, self.estimators_, self.failures_, self._column)

    def _by_row(self, X: TableLike, method: Literal["predict", "complete_rows"]) -> Array:
        """Call a method of each site's own fit on its rows, and return the values in X's order."""
        parts = self._answers().of_own_fits(
            read_after_fit(self, X), lambda model, features, _: getattr(model, method)(features)
        )
        positions = np.concatenate([rows for rows, _ in parts])
        values = np.concatenate([own for _, own in parts])
        return values[positions.argsort()]
