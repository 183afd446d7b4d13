"""What a site's rows say of the common coefficients theta, with no penalty on those.

A site's exposures may not reach every part of the common basis, and it may have no events in a
part that they reach. So it does not estimate theta, but only ``seen @ theta``, in the directions
that its rows determine. There are three ways to that estimate:

- `own_estimate` reads it off the site's own fit, if that was in the common forms already.
- `refit_site` maximizes the likelihood in those forms, as the classical analysis does.
- `project_site` takes one Newton step there from the own fit. That is finite with any number of
  coefficients, and however few events.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.base import BaseEstimator

from ..._common.aliases import Array, Column
from ..._common.linalg import inverse_root
from ..._design import Design
from ..._fitting import Settings, WarmStart, solve, with_sandwich
from ..._results.checks import RowTimes
from ..._results.fitted import Fit
from ..._results.uncertainty import Sampling
from ..._saving.state import record
from ..._solver import Solution
from ..._solver.covariance import score_terms
from ..._terms import (
    CrossBasis,
    DenseBlock,
    Linearization,
    MovingAverage,
    SingleIndexForm,
    total,
)
from ..._transformers.pipelines import final_step, regressor_of
from .common_forms import CommonForm, CommonIndex, CommonSurface
from .dated_errors import DatedErrors
from .layout import PooledLayout
from .site_models import SiteRows, chosen_basis, exposure_of, lag_terms, results_of

# Stands in for the standard deviation of a constant column, so that it can be divided by.
_LEAST_SD = 1e-300
# An eigenvalue of the design's correlation matrix under this share of the largest is zero but for
# rounding, as where two forms share a column.
_COLLINEAR = 1e-11
# A direction keeps some share of its information beside the other terms. Under this is rounding.
_ABSORBED = 1e-10


@record("site_refit")
@dataclass
class SiteRefit:
    """What a site gives to the second stage: m estimates, which bear on the n common coefficients.

    Attributes
    ----------
    estimate, covariance : ndarray of shapes (m,) and (m, m)
        The estimate of ``seen @ theta``, and its covariance.
    seen : ndarray of shape (m, n)
        The combinations of theta that the site determines.
    centre : ndarray
        The mean row of each form's design, one after the other.
    ranges : ndarray of shape (n_forms, 2)
        For each form, the least and the greatest mean of a window, weighted by the lag weights if
        it has any.
    errors : DatedErrors or None
        The estimate's error as a sum over time, if the rows have a time.
    """

    estimate: Array
    covariance: Array
    seen: Array
    centre: Array
    ranges: Array
    errors: DatedErrors | None = None


@dataclass
class SiteForms:
    """The common forms of one exposure, in a site's units. Theta runs over a list of these."""

    exposure: Column | None
    layout: PooledLayout
    forms: list[CommonForm]


def own_estimate(
    design: Design, solution: Solution, estimator: BaseEstimator, exposure: Column | None
) -> SiteRefit | None:
    """Return the coefficients of a sole term with chosen bases; None if it is any other."""
    (request, term), *others = lag_terms(estimator, exposure)
    basis, index, results = chosen_basis(term), term.index(term.labels(0)), results_of(estimator)
    if basis is None or others or term.variables:
        return None
    if isinstance(request, CrossBasis) and request.lag_basis is None:
        return None
    if (errors := _errors(design, solution, results.fit, results.sampling, index)) is None:
        return None
    form: CommonForm
    if isinstance(request, MovingAverage):
        form = CommonIndex.of_average(request, basis)
    else:
        own = term.form
        form = CommonSurface(own.first, own.last, basis, own.lag_basis, n_leads=own.n_leads)

    # The solver's columns are those of the form times ``unit``.
    features = form.features(term.exposure.window(design.rows))
    seen = np.eye(len(index)) / term.form.unit()
    centre, ranges = form.design(features).mean(axis=0), np.array([_range_of_means(form, features)])
    return SiteRefit(solution.coef[index], errors.covariance, seen, centre, ranges, errors.dated)


def refit_site(rows: SiteRows, estimator: BaseEstimator, wanted: list[SiteForms]) -> SiteRefit:
    """Fit a site's fitted ``estimator`` again, with some exposures in the common forms.

    The adjustment, the latent process, the family and the kind of covariance stay.
    """
    site = _Site(rows, estimator, wanted)

    # 1. Keep the directions N that the site's exposures reach.
    columns, centre, ranges = site.columns(wanted)
    reached = site.reached_directions(wanted)
    columns = columns @ reached

    # 2. With s the columns' standard deviations, write their correlation matrix as U diag(r)^2 U',
    #    and drop the directions in which they are collinear. The columns times diag(1/s) U
    #    diag(1/r) are then orthonormal, and their coefficients are diag(r) U' diag(s) N' theta.
    sd = columns.std(axis=0).clip(_LEAST_SD)
    values, vectors = np.linalg.eigh((columns / sd).T @ (columns / sd) / len(columns))
    kept = values > _COLLINEAR * values.max()
    vectors, root = vectors[:, kept], np.sqrt(values[kept])
    block = DenseBlock(np.zeros((0, len(root))), columns / sd @ vectors / root)

    # 3. Fit. Where the maximum is at infinity, or is not found, take the one step instead.
    design = copy.copy(site.design)
    design.blocks = {"intercept": design.blocks["intercept"], "common": block, **design.blocks}
    estimate = with_sandwich(
        solve(design, site.fixing(_fixed_smoothing(site.fitted), site.fitted.theta))
    )
    _, run, *_ = estimate.solution.slices
    fit, index = estimate.fit, np.arange(run.start, run.stop)
    if (errors := _errors(design, estimate.solution, fit, site.results.sampling, index)) is None:
        return project_site(rows, estimator, [wanted])[0]
    seen = (reached * sd @ vectors * root).T
    return SiteRefit(fit.coef[index], errors.covariance, seen, centre, ranges, errors.dated)


class _Errors(NamedTuple):
    covariance: Array
    dated: DatedErrors | None


def _errors(
    design: Design, solution: Solution, fit: Fit, sampling: Sampling, index: Array
) -> _Errors | None:
    """Return the errors of the coefficients at ``index``; None unless the fit determines them."""
    if solution.aliased[index].any() or not solution.converged:
        return None
    identity, working = np.eye(len(index)), solution.working
    covariance = fit.posterior.covariance(Linearization(fit.coef[index], identity, index), sampling)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    by_row = score_terms(working, working.sensitivity(index, identity))
    return _Errors(covariance, _dated(design, fit, by_row))


def _dated(design: Design, fit: Fit, by_row: Array) -> DatedErrors | None:
    """Return the rows' parts of an error, added up by time; None if the rows have no time."""
    if design.family.follows_people:  # sites share no weather at an age
        return None
    times = RowTimes.of(design, fit)
    return None if times.time is None else DatedErrors.of(times.times, by_row)


def project_site(
    rows: SiteRows, estimator: BaseEstimator, choices: list[list[SiteForms]]
) -> list[SiteRefit]:
    """Return the site's log-likelihood, to second order about its own fit, in each list of forms.

    Let e be those exposures' effect in the site's own fit, and u the score of each row there. With
    all other terms profiled out, the log-likelihood of the effect Z theta is about

        u'(Z theta - e) - (Z theta - e)' M (Z theta - e) / 2,

    where M takes columns to their weighted residuals from those terms. So theta has the
    information Z'MZ and the score Z'(u + M e) at zero. Neither holds the penalty that shrank e.
    """
    site = _Site(rows, estimator, choices[0])
    design, fitted = copy.copy(site.design), site.fitted

    # 1. Fit the other terms beside the offset e, at their own penalties, which gives the own fit.
    coef = site.results.fit.coef
    effect = total([term.effect(design.rows, coef, derivatives=False) for term in site.terms]).value
    design.outcome = replace(design.outcome, offset=design.outcome.offset + effect)
    solution = design.solve(*site.fixing(fitted.smoothing_, fitted.theta_).for_solver(design))
    working = solution.working
    at_zero = working.score + working.residualize(effect)

    # 2. That fit has not counted the degrees of freedom of e in its scale. A robust one also
    #    allows for more variance than the family has.
    dispersion = fitted.scale_ / solution.scale
    if site.results.sampling.robust:
        residual_share = max(len(effect) - fitted.edf_, 1.0) / len(effect)
        expected = residual_share * working.weight.sum()
        dispersion = max(dispersion, np.sum(working.score**2) / expected)

    refits = []
    for wanted in choices:
        # 3. With T' Z'MZ T = I, the score times T' estimates T' Z'MZ theta, with errors N(0, I).
        columns, centre, ranges = site.columns(wanted)
        residuals = columns - working.smooth(columns)
        information = columns.T @ (working.weight[:, None] * residuals)
        information = (information + information.T) / 2
        whiten = inverse_root(information, _ABSORBED, working.weight @ columns**2, relative=False)
        refit = SiteRefit(
            estimate=at_zero @ columns @ whiten,
            covariance=dispersion * np.eye(whiten.shape[1]),
            seen=whiten.T @ information,
            centre=centre,
            ranges=ranges,
            errors=_dated(design, site.results.fit, score_terms(working, residuals @ whiten)),
        )
        refits.append(refit)
    return refits


class _Site:
    """A site's fitted model, and the ``design`` of its rows without some exposures' ``terms``."""

    def __init__(self, rows: SiteRows, estimator: BaseEstimator, wanted: list[SiteForms]) -> None:
        self.estimator, self.results = estimator, results_of(estimator)
        self.fitted = regressor_of(estimator)._last_step()
        pairs = [pair for each in wanted for pair in lag_terms(estimator, each.exposure)]
        self.terms = [pair.term for pair in pairs]
        design = rows.design or design_again(rows, estimator)
        self.design = design.without([pair.request for pair in pairs])

    def fixing(self, smoothing: Mapping[str, float], theta: float | None) -> Settings:
        """Return the settings of the site's own fit, with these penalties and this theta fixed.

        The search for the others starts where that fit's ended.
        """
        settings, own = self.fitted._settings(), self.fitted.autoregression_
        has_process = own is not None and own.sd > 0  # a process that has faded out is no start
        return replace(
            settings,
            options=replace(settings.options, seed=self.results.fit.posterior.seed, report=None),
            smoothing={k: smoothing[k] for k in self.design.smoothing_names if k in smoothing},
            theta=theta,
            start=WarmStart(self.fitted.smoothing_, (own.rho, own.sd) if has_process else None),
        )

    def _features(self, own: SiteForms) -> list[Array]:
        window = exposure_of(self.estimator, own.exposure).window(self.design.rows)
        return [form.features(window) for form in own.forms]

    def columns(self, wanted: list[SiteForms]) -> tuple[Array, Array, Array]:
        """Return Z, the design of theta, with the ``centre`` and ``ranges`` of a `SiteRefit`."""
        columns, centre, ranges = [], [], []
        for own in wanted:
            centred = []
            for form, features in zip(own.forms, self._features(own), strict=True):
                design = form.design(features)
                centre.append(design.mean(axis=0))
                centred.append(design - centre[-1])
                ranges.append(_range_of_means(form, features))
            multipliers = own.layout.multipliers(len(own.forms), self.design.rows)
            for piece, multiplier in zip(own.layout.pieces_of(own.forms), multipliers, strict=True):
                columns.append(centred[piece.form] * multiplier[:, None])
        return np.hstack(columns), np.concatenate(centre), np.array(ranges)

    def reached_directions(self, wanted: list[SiteForms]) -> Array:
        """Return, as columns, the directions of theta that the site's exposures inform."""
        blocks = []
        for own in wanted:
            pairs = zip(own.forms, self._features(own), strict=True)
            by_form = [form.reached_directions(features) for form, features in pairs]
            blocks += [by_form[piece.form] for piece in own.layout.pieces_of(own.forms)]
        return linalg.block_diag(*blocks)


def design_again(rows: SiteRows, estimator: BaseEstimator) -> Design:
    """Return the design of a site's fit."""
    regressor = regressor_of(estimator)._last_step()
    table = results_of(estimator).read(final_step(estimator, rows.X)[1])
    return regressor._design(table, rows.y, rows.weight, regressor.terms_)


def _fixed_smoothing(fitted: BaseEstimator) -> dict[str, float]:
    """Return the smoothing parameters that the user fixed. The refit estimates the others anew."""
    if fitted.smoothing is None:
        return {}
    if isinstance(fitted.smoothing, Mapping | pd.Series):
        return {
            name: value for name, value in fitted.smoothing_.items() if name in fitted.smoothing
        }
    return dict(fitted.smoothing_.items())


def _range_of_means(form: CommonForm, features: Array) -> tuple[float, float]:
    if isinstance(form, SingleIndexForm):
        means = form.cumulative(features, np.zeros(0))  # a common form's needs no coefficients
    else:
        means = features[:, form.n_leads :].mean(axis=1)
    return means.min(), means.max()
