"""The base of the estimators that pool sites. It has their results, and hands each question on."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from importlib import import_module
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils import Tags

from .._common.aliases import Array, Column, Label, RowValues, TableLike, Time
from .._common.arguments import finite
from .._common.docstrings import shared_docs
from .._frame.table import as_table, read_after_fit
from .._pooling.first_stage import (
    at_percentiles,
)
from .._pooling.meta_regression import Heterogeneity
from .._pooling.results import ExposureArguments, Sites, Study, StudyResults
from .._results.attribution import Counterfactual, Ranges, References
from .._results.effects import WaldTestResult, contrasts, curves, joint
from .._results.fitted import ExposureChoice
from .._results.scenarios import Baseline
from .._saving.state import VersionedState
from .._terms import LagTerm

# The arguments of each result that are exposures, and so are percentiles with scale="percentile".
# `per` is not among them: it is a rise in the exposure's units on either scale.
EXPOSURE_ARGUMENTS = {
    "rate_ratio": ExposureArguments(evaluated_at="value", points=("reference",)),
    "sustained_response": ExposureArguments(evaluated_at="values", points=("reference",)),
    "exposure_lag_surface": ExposureArguments(evaluated_at="values", points=("reference",)),
    "contrast": ExposureArguments(points=("history", "reference", "background")),
    "interaction": ExposureArguments(points=("history", "reference", "background")),
    "group_contrast": ExposureArguments(evaluated_at="value", points=("reference",)),
    "modifier_contrast": ExposureArguments(evaluated_at="value", points=("reference",)),
    "minimum_risk": ExposureArguments(ranges=("within",)),
    "lag_weights": ExposureArguments(),
    "attributable": ExposureArguments(points=("reference",), ranges=("within",)),
}

# A pooled result has two more arguments than that of one fit, which choose among the sites.
_ADDED_ARGUMENTS = ("site", "moderators")
_ADDED_DOCS = """\
site : label or list of labels, default=None
    None gives the pooled effect, and a site its BLUP. A list, such as ``sites_``, gives
    each one's, told apart by a first column.
moderators : dict, default=None
    For the pooled effect, the values of moderators. Any other is at its mean over the sites.
"""


def _pooled(question: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    """Make a method from a result function of one fit, which `EXPOSURE_ARGUMENTS` must list."""
    exposures, signature = EXPOSURE_ARGUMENTS[question.__name__], _pooled_signature(question)

    def method(self: "PooledEstimator", /, *args: object, **kwargs: object) -> pd.DataFrame:
        arguments = dict(signature.bind(self, *args, **kwargs).arguments)
        del arguments["self"]
        site, moderators = arguments.pop("site", None), arguments.pop("moderators", None)
        return self._answers().ask(question, arguments, exposures, site, moderators)

    method.__name__, method.__qualname__ = question.__name__, f"PooledEstimator.{question.__name__}"
    method.__doc__ = (question.__doc__ or "").replace("\nReturns\n", f"{_ADDED_DOCS}\nReturns\n")
    method.__signature__ = signature  # type: ignore[attr-defined]
    return method


def _pooled_signature(question: Callable[..., pd.DataFrame]) -> inspect.Signature:
    """Return a result function's signature as a method's, with the added arguments."""
    results, *others = inspect.signature(question).parameters.values()
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in _ADDED_ARGUMENTS
    ]
    return inspect.Signature([inspect.Parameter("self", results.kind), *others, *added])


class PooledEstimator(VersionedState, MetaEstimatorMixin, RegressorMixin, BaseEstimator, ABC):
    """An estimator whose results are those of the pooled effect, or of sites' BLUPs.

    A subclass's ``fit`` makes a study, and passes that to `_adopt`. It may have the parameters
    ``n_jobs`` and ``progress``, which `project` heeds.
    """

    n_jobs: int | None = None
    progress: bool = False

    sites_: list[Label]
    heterogeneity_: Heterogeneity
    form_: LagTerm | list[LagTerm]
    _study: Study
    _column: str  # the name of the column of sites, as `fit` resolved it

    @abstractmethod
    def _answers(self) -> StudyResults:
        """Return the study with the sites' own models, or raise if there is no fit."""

    def _adopt(self, study: Study, column: str) -> None:
        requests = study.requests
        self.sites_ = list(study.sites)
        self.heterogeneity_ = study.effect.heterogeneity
        self.form_ = list(requests) if len(requests) > 1 else requests[0]
        self._study, self._column = study, column

    rate_ratio = _pooled(contrasts.rate_ratio)
    sustained_response = _pooled(contrasts.sustained_response)
    exposure_lag_surface = _pooled(contrasts.exposure_lag_surface)
    contrast = _pooled(joint.contrast)
    interaction = _pooled(joint.interaction)
    group_contrast = _pooled(contrasts.group_contrast)
    modifier_contrast = _pooled(contrasts.modifier_contrast)
    minimum_risk = _pooled(contrasts.minimum_risk)
    lag_weights = _pooled(curves.lag_weights)

    @shared_docs
    def modification_test(
        self, exposure: ExposureChoice = None, *, across: Column | None = None
    ) -> WaldTestResult:
        """Test that the pooled cumulative curve is the same along ``modifier``, or across ``by``.

        It is a Wald test of unpenalized curves, which allows the change to differ between sites.

        Parameters
        ----------
        {exposure}
        across : column name, default=None
            Which of the two to test. None takes the modifier if there is one, and else ``by``.

        Returns
        -------
        WaldTestResult
            With ``pvalue``, ``statistic`` and ``df``.
        """
        return self._answers().modification_test(exposure, across)

    @shared_docs
    def attributable(
        self,
        X: TableLike,
        y: RowValues,
        reference: References | None = None,
        within: Ranges = None,
        level: float = 0.95,
        *,
        counterfactual: Counterfactual | None = None,
        direction: Literal["backward", "forward"] = "backward",
        by: Column | None = None,
        sample_weight: RowValues | None = None,
        site: Sites = None,
        group: Label | None = None,
        exposure: ExposureChoice = None,
    ) -> pd.DataFrame:
        """Return the outcomes attributable to exposure, added up over sites from their BLUPs.

        Rows of sites that failed are left out, with a warning.

        Parameters
        ----------
        X : DataFrame
            The rows of some or all sites.
        y : column name or array-like of shape (n_samples,)
            The outcome.
        reference : float, "minimum" or mapping
            The counterfactual exposure. "minimum" is each site's own. A mapping gives one for each
            of several exposures, which then change together.
        within : (float, float), default=None
            Set only the days in this range to the reference; None is no limit. With
            ``("minimum", None)`` that is heat, above each site's own minimum.
        {level}
        counterfactual : column name, array-like or DataFrame, default=None
            In place of ``reference``, the exposure that each row would have had. It is in the
            exposure's own units, whatever the ``scale``.
        direction : {"backward", "forward"}, default="backward"
            As in `LagModel.attributable`. "forward" needs only the cumulative curves.
        by : "row" or column name, default=None
            Give a number for each row, or for each value of a column, such as the site.
        {result_weight}
        site : label or list of labels, default=None
            Count only these sites.
        group : label, default=None
            For a term with ``by``, count only this level.
        exposure : str or list of str, default=None
            The exposures that change, unless ``reference`` names them. None takes the first.

        Returns
        -------
        DataFrame
            As from `LagModel.attributable`. ``attrs["reference"]`` has each site's reference.
        """
        return self._answers().attributable(
            read_after_fit(self, X),
            y,
            sample_weight,
            {
                "reference": reference,
                "within": within,
                "direction": direction,
                "group": group,
                "exposure": exposure,
                "counterfactual": counterfactual,
            },
            EXPOSURE_ARGUMENTS["attributable"],
            site=site,
            by=by,
            level=level,
        )

    @shared_docs
    def project(
        self,
        scenarios: TableLike,
        X: TableLike,
        y: RowValues,
        reference: References,
        *,
        within: Ranges = None,
        by: Column | list[Column] | None = None,
        ensemble: Column | None = None,
        baseline: Baseline | None = None,
        direction: Literal["backward", "forward"] = "backward",
        level: float = 0.95,
        sample_weight: RowValues | None = None,
        site: Sites = None,
        modifier: Time | None = None,
        exposure: ExposureChoice = None,
    ) -> pd.DataFrame:
        """Return the outcomes attributable to other series of exposure, added up over sites.

        It is `LagModel.project` with each site's BLUP, and its own minimum risk. The sites run on
        ``n_jobs`` workers, and the intervals of totals allow for the dependence between them.

        Parameters
        ----------
        {scenarios}
        X : DataFrame
            The observed rows of those sites.
        y : column name or array-like of shape (n_samples,)
            The outcome.
        {projection_parameters}
        {level}
        {result_weight}
        site : label or list of labels, default=None
            Count only these sites. For each one's own result, name the column of sites in ``by``.
        modifier : float or date, default=None
            As in `LagModel.project`.
        exposure : str or list of str, default=None
            The exposures that change, unless ``reference`` names them. None takes the first.

        Returns
        -------
        {projection}
        """
        arguments = {
            "reference": reference,
            "within": within,
            "direction": direction,
            "by": by,
            "ensemble": ensemble,
            "modifier": modifier,
            "exposure": exposure,
        }
        return self._answers().project(
            as_table(scenarios, "project"),
            read_after_fit(self, X),
            y,
            sample_weight,
            arguments,
            EXPOSURE_ARGUMENTS["attributable"],
            site=site,
            baseline=baseline,
            level=level,
            n_jobs=self.n_jobs,
            progress=self.progress,
        )

    @shared_docs
    def exposure_quantiles(
        self, q: ArrayLike, *, site: Label | None = None, exposure: ExposureChoice = None
    ) -> Array:
        """Return quantiles of the exposure in training.

        Parameters
        ----------
        q : float or array-like
            Levels from 0 to 1.
        site : label, default=None
            None takes all sites with equal weight, or on the percentile scale the average site.
        {exposure}

        Returns
        -------
        ndarray
            The quantiles, in the shape of ``q``.
        """
        levels = finite(q, "q")
        if levels.min() < 0 or levels.max() > 1:
            raise ValueError(f"q must lie from 0 to 1; got {q!r}.")
        return at_percentiles(100 * levels, self._answers().quantiles(site, exposure))

    @property
    def moderator_tests_(self) -> pd.DataFrame:
        """Each moderator's ``statistic``, ``df`` and ``pvalue``."""
        return self._answers().moderator_tests()

    def plot(self, **options: object) -> Any:
        """Draw the pooled curve with those of the sites, beside a forest plot.

        Parameters
        ----------
        **options
            Passed to `plotting.SitesDisplay.from_estimator`, such as ``reference``.

        Returns
        -------
        SitesDisplay
            Its ``figure_`` can be saved.
        """
        plotting = import_module("sklearn_acedlnm.plotting")  # a higher layer, and slow to load
        return plotting.SitesDisplay.from_estimator(self, **options)

    def __sklearn_is_fitted__(self) -> bool:
        return "_study" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
