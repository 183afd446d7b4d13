"""One fit of many small areas, whose effects are smoothed over the map."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._areas import (
    AreaFitter,
    AreaResults,
    AreaStudy,
    check_size,
    common_terms,
    exceedance,
    refuse_division,
    summary,
)
from .._common.aliases import Array, Column, Label, RowValues, TableLike
from .._common.arguments import check_level
from .._common.docstrings import shared_docs
from .._common.threads import serial_blas
from .._common.warn import warn
from .._frame.exposure import Levels, Rows
from .._frame.table import Table, as_list, as_table, read_for_fit
from .._maps import MatchedMap, Neighbours, match_map, read_map
from .._pooling.first_stage import (
    ModeratorSource,
    site_moderators,
    site_positions,
    warn_of_spellings,
)
from .._pooling.meta_regression import Moderators
from .._results.fitted import ModifierChoice, Reference
from .._results.prediction import predictions
from .._results.reporting import ColumnLabels, Summary
from .._saving.state import public
from .._terms import CrossBasis, Mixture, Term
from .lag_model import LagModel
from .pooled import PooledEstimator


@public
@shared_docs
class SmallAreaModel(PooledEstimator):
    """Fit all areas at once, with an effect for each that is smoothed over the map.

    The areas share the estimator's terms, such as a trend, a season and a latent process, and each
    has its own level. An area's effect departs from the common one in its strength, in that of its
    parts below and above the minimum risk, by a shift along the exposure, and by a slope. Those
    departures follow the ``moderators``, and are alike in neighbours as far as the data show.

    Results give the pooled effect, which is the mean over the areas, or with ``site=`` an area's.
    They are those of `TwoStageModel`, which suits sites that have events enough for a fit each.

    Parameters
    ----------
    estimator : LagModel
        The model of one area. A bare column is fitted as a `CrossBasis`. For a level in each month
        of each area, list `Strata` of both. Other exposures have the same effect in all areas.
    site : column name
        The area of each row. There may be up to 20,000.
    neighbours : DataFrame, mapping, libpysal graph or shapes, default=None
        The map: a frame of pairs, listed one way or both; a mapping from each area to a list; a
        square frame labelled by area; a ``W`` or ``Graph`` of libpysal; or GeoJSON, its file, or
        anything with ``__geo_interface__``, for which shapely is needed. An area that pairs do not
        name is an island. Without a map, the areas are exchangeable.
    moderators : column name, list of them, or DataFrame, default=None
        Characteristics that may explain how areas differ: columns that are constant within each
        area, or a frame whose index is the area.

    Attributes
    ----------
    sites_ : list
        The areas of the data, and then any that only the map has. Those, and areas without events,
        get what their neighbours and moderators suggest.
    heterogeneity_ : Heterogeneity
        Its ``pvalue`` tests that areas differ by no more than the moderators explain. That is a
        score test, which is robust to local shocks, and has far more power than Cochran's ``q``.
    moderator_tests_ : DataFrame
        For each moderator, Wald's test that the effect does not change along it.
    form_ : lag term, or list of them
        The exposure's term.
    estimator_ : LagModel
        The terms that the areas share, with their levels. It knows nothing of their departures.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    Lindgren, Rue and Lindström (2011). An explicit link between Gaussian fields and Gaussian Markov
    random fields. Journal of the Royal Statistical Society B.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm import DistributedLag, LagModel, SmallAreaModel
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> wards = [make_ace(200, random_state=k) for k in range(3)]
    >>> data = pd.concat(each.X.assign(y=each.y, ward=k) for k, each in enumerate(wards))
    >>> one = LagModel(DistributedLag("exposure"), "time")
    >>> model = SmallAreaModel(one, "ward", neighbours=[(0, 1), (1, 2)]).fit(data, "y")
    >>> model.sites_
    [0, 1, 2]
    """

    estimator_: LagModel
    _study: AreaStudy

    def __init__(
        self,
        estimator: LagModel,
        site: Column,
        neighbours: Neighbours = None,
        moderators: ModeratorSource = None,
    ) -> None:
        self.estimator = estimator
        self.site = site
        self.neighbours = neighbours
        self.moderators = moderators

    @shared_docs
    def fit(self, X: TableLike, y: RowValues, sample_weight: RowValues | None = None) -> Self:
        """Fit the model, leaving out rows with an incomplete history or a missing value.

        Parameters
        ----------
        X : DataFrame
            The rows of all areas.
        y : column name or array-like of shape (n_samples,)
            The outcome; NaN where it is missing.
        {sample_weight}

        Returns
        -------
        self
            The fitted model.
        """
        # 1. Read the areas and their map, and refuse what cannot be fitted before any work.
        table = as_table(X, type(self).__name__)
        positions, column = site_positions(table, self.site), table.resolve(self.site, "site")
        if len(positions) < 2:
            raise ValueError(f"There must be at least 2 areas, but {self.site!r} has only one.")
        warn_of_spellings(table, self.site, "site")
        notes: list[str] = []
        matched = MatchedMap.without_pairs(list(positions))
        if self.neighbours is not None:
            matched, notes = match_map(read_map(self.neighbours), list(positions), column)
        check_size(matched)
        areas = Levels(column, list(positions))
        moderators, design = self._moderators(table, positions, matched)
        common, dropped = self._common_model(table, areas)

        # 2. Fit.
        fitter = AreaFitter(matched, areas, moderators, design, common._requests()[0][0].column)
        common._fit_rows(X, y, sample_weight, fit_with=fitter)
        study = fitter.study
        study.notes = [*notes, *dropped, *study.notes]
        for note in study.notes:
            warn(note)

        # 3. Only now change the model, so that an error or an interrupt leaves it as it was.
        read_for_fit(self, X)  # keeps the names of the columns
        self._adopt(study, column)
        self.estimator_ = common
        return self

    def _moderators(
        self, table: Table, positions: dict[Label, Array], matched: MatchedMap
    ) -> tuple[Moderators, Array]:
        """Return their coding and their design. An area of which nothing is known has the mean."""
        frame = site_moderators(self.moderators, table, self.site, positions)
        coding = Moderators.learn(frame)
        design = coding.design(pd.DataFrame(index=range(len(matched.areas))))
        design[: len(frame)] = coding.design(frame)
        if len(frame) < len(design) and isinstance(self.moderators, pd.DataFrame | pd.Series):
            with suppress(ValueError):  # unless it has the areas without data too
                everywhere = dict.fromkeys(matched.areas, np.zeros(0, int))
                design = coding.design(
                    site_moderators(self.moderators, table, self.site, everywhere)
                )
        return coding, design

    def _common_model(self, table: Table, areas: Levels) -> tuple[LagModel, list[str]]:
        """Return the unfitted model of all areas, and notes on any term that it lacks."""
        one, rows = self.estimator, Rows(table)
        if not isinstance(one, LagModel):
            raise ValueError(f"estimator must be a LagModel; got {one!r}.")
        if one._follows_people:
            raise ValueError(
                'SmallAreaModel compares the times within each area, which family="cox" does not. '
                "Use TwoStageModel."
            )
        exposure_terms, listed = one._requests()
        if isinstance(one.exposure, Hashable) and not isinstance(one.exposure, Term):
            exposure_terms = [CrossBasis(one.exposure)]
        for term in exposure_terms:
            refuse_division(term, rows, areas)
            if isinstance(term, Mixture):
                raise ValueError(
                    "An area departs along one exposure, and a Mixture has several. Make one "
                    "the exposure, and list the others in terms=."
                )

        series = [self.site, *(column for column in as_list(one.group) if column != self.site)]
        time = one._find_time(table) if one.adjust else None
        terms, notes = common_terms(listed, rows, areas, series, time)
        common = clone(one).set_params(
            exposure=exposure_terms if len(exposure_terms) > 1 else exposure_terms[0],
            terms=terms,
            group=series if len(series) > 1 else self.site,
            form_uncertainty=False,
        )
        return common, notes

    def _answers(self) -> AreaResults:
        check_is_fitted(self)
        return AreaResults(self._study, self.estimator_, {}, self._column)

    @shared_docs
    def exceedance(
        self,
        value: ArrayLike,
        reference: Reference,
        threshold: float | Literal["pooled"] | None = None,
        *,
        group: Label | None = None,
        modifier: ModifierChoice = None,
    ) -> pd.DataFrame:
        """Return each area's probability that its `rate_ratio` is above a threshold.

        Parameters
        ----------
        value : float or array-like
            The exposure of interest.
        reference : float or "minimum"
            The exposure to compare with. "minimum" is each area's own.
        threshold : float or "pooled", default=None
            A ratio, or for "gaussian" a difference. None is no effect: a ratio of 1. "pooled" is
            the pooled ratio at the same two exposures, whose error the areas share.
        {group}
        {modifier}

        Returns
        -------
        DataFrame
            The area, ``value`` and ``probability``.
        """
        answers = self._answers()
        with serial_blas():
            frame = exceedance(answers, value, reference, threshold, group, modifier)
        answers._warn_of_checks()
        return frame

    def predict(self, X: TableLike) -> Array:
        """Return the mean outcome of each row, with its area's level and effect.

        Parameters
        ----------
        X : DataFrame
            Rows of areas that were fitted.

        Returns
        -------
        ndarray of shape (n_samples,)
            The means. They are zero in an area without events.
        """
        with serial_blas():
            return predictions.predict(self._answers().joint(), X)

    def complete_rows(self, X: TableLike) -> Array:
        """Say which rows have a complete history and all their covariates.

        Parameters
        ----------
        X : DataFrame
            Rows of areas that were fitted.

        Returns
        -------
        ndarray of bool, shape (n_samples,)
            True for those rows.
        """
        return predictions.complete_rows(self._answers().common, X)

    @shared_docs
    def score(self, X: TableLike, y: RowValues, sample_weight: RowValues | None = None) -> float:
        """Return D², the share of the deviance that is explained, as `LagModel.score` does.

        Parameters
        ----------
        X : DataFrame
            Rows of areas that were fitted.
        y : column name or array-like of shape (n_samples,)
            The outcome.
        {sample_weight}

        Returns
        -------
        float
            One for a perfect fit, and zero for one as good as the mean.
        """
        with serial_blas():
            return predictions.score(self._answers().joint(), X, y, sample_weight)

    def check(self) -> pd.DataFrame:
        """Return the checks of the terms that the areas share, as `LagModel.check` does.

        Returns
        -------
        DataFrame
            One row for each ``check``, with whether it ``passed``, and else the ``advice``.
        """
        return self._answers().checks()

    @shared_docs
    def summary(self, level: float = 0.95) -> Summary:
        """Return the pooled ratios, how the areas differ, and an account of the fit.

        Parameters
        ----------
        {level}

        Returns
        -------
        Summary
            It prints as text and renders in notebooks.
        """
        with serial_blas():
            return summary.summarize(self._answers(), check_level(level))

    @shared_docs
    def describe(self, labels: ColumnLabels = None) -> str:
        """Return a methods paragraph for this analysis.

        Parameters
        ----------
        {labels}

        Returns
        -------
        str
            The shared terms, the areas' departures, and the test of whether areas differ.
        """
        return summary.describe(self._answers(), labels)
