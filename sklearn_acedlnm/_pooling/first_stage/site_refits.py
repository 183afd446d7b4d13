"""The second fit at a site: the exposure in the common forms, and all else as it was.

A site's exposures may not reach every part of the common basis, and the forms have no penalty to
fill in the rest. So the site does not estimate their coefficients theta, but only ``seen @ theta``,
in the directions that its rows determine.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.base import BaseEstimator, clone

from ..._frame.exposure import Exposure
from ..._pipelines import final_step
from ..._results.fitted import Fit
from ..._state import record
from ..._terms import Form, LagTerm, Linearization, Sample, SingleIndexForm
from ..._typing import Array, Column
from .common_forms import CommonForm
from .site_fits import EVENTS_PER_COEFFICIENT, SiteRows, effective_size
from .site_models import lag_terms

# Stands in for the standard deviation of a constant column, so that it can be divided by.
_LEAST_SD = 1e-300
# An eigenvalue of the design's correlation matrix under this share of the largest is zero but for
# rounding, as where two forms share a column.
_COLLINEAR = 1e-11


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
    centre : ndarray of shape (n,)
        The mean row of the forms' design.
    ranges : ndarray of shape (n_forms, 2)
        For each form, the least and the greatest mean of a window, weighted by the lag weights if
        it has any.
    """

    estimate: Array
    covariance: Array
    seen: Array
    centre: Array
    ranges: Array


def refit_site(
    rows: SiteRows, estimator: BaseEstimator, exposure: Column | None, forms: list[CommonForm]
) -> SiteRefit:
    """Fit a site's fitted ``estimator`` again, with the exposure in the common forms.

    The adjustment, the latent process, the family and the kind of covariance stay.
    """
    # 1. Put one term of the common forms in place of the exposure's own terms.
    model, features = final_step(estimator, rows.X)
    results, fitted = model._results(), model._last_step()
    own = [pair.request for pair in lag_terms(estimator, exposure)]
    common = _CommonTerm(own[0].column, max_lag=max(form.last for form in forms), forms=forms)
    terms = [common, *(request for request in results.fit.requests if request not in own)]

    # 2. Fit. The regressor is to add no terms of its own, since `terms` already has them all.
    regressor = clone(fitted).set_params(**fitted._parameters_for([], []))
    design = regressor._design(results.read(features), rows.y, rows.weight, terms, quiet=True)
    regressor.smoothing = {
        name: value
        for name, value in _fixed_smoothing(fitted).items()
        if name in design.smoothing_names
    }
    seed, sampling = results.fit.posterior.seed, results.sampling
    solution = design.solve(*regressor._solver_settings(design, seed, False), sampling.robust)
    fit = Fit.of(design, solution, seed)

    # 3. Refuse a fit that does not determine the common term's coefficients.
    term = fit.exposure_terms[[request is common for request in fit.requests].index(True)]
    index = term.index(term.labels(0))
    if solution.aliased[index].any() or not solution.converged:
        size = effective_size(model, rows)
        remedy = "Look for a term that is collinear with the exposure, or raise max_iter."
        if size < EVENTS_PER_COEFFICIENT * len(index):
            remedy = "Merge it with another site, or use a form with fewer coefficients."
        raise ValueError(
            f"The site's {size:,.0f} events or rows do not determine the {len(index)} unpenalized "
            f"coefficients that are pooled. {remedy}"
        )

    # 4. Take them, with their covariance.
    coef = Linearization(fit.coef[index], np.eye(len(index)), index)
    covariance = fit.posterior.covariance(coef, sampling)
    np.linalg.cholesky(covariance)  # fails here, for this site alone, if it is singular
    form = term.form
    assert isinstance(form, _SiteForm)
    return SiteRefit(coef.value, covariance, form.seen, form.centre, form.ranges)


def _fixed_smoothing(fitted: BaseEstimator) -> dict[str, float]:
    """Return the smoothing parameters that the user fixed. The refit estimates the others anew."""
    if fitted.smoothing is None:
        return {}
    if isinstance(fitted.smoothing, Mapping | pd.Series):
        return {
            name: value for name, value in fitted.smoothing_.items() if name in fitted.smoothing
        }
    return dict(fitted.smoothing_.items())


@dataclass
class _SiteForm(Form):
    """The common forms, in the directions that a site can estimate, scaled to be orthonormal.

    ``directions``, of shape (n, m), takes the forms' centred design to that of the fit.
    ``penalties`` has no rows. The other arrays are as in `SiteRefit`.
    """

    forms: list[CommonForm]
    centre: Array
    directions: Array
    seen: Array
    ranges: Array
    penalties: Array

    symbols: ClassVar[tuple[str, ...]] = ("common",)
    title: ClassVar[str] = "Common basis"

    def design(self, features: Array) -> Array:
        return (_joint_design(self.forms, features) - self.centre) @ self.directions


@dataclass(frozen=True, repr=False, eq=False)
class _CommonTerm(LagTerm):
    """All the common forms, as one term."""

    max_lag: int = 0
    forms: Sequence[CommonForm] = ()
    by: None = None
    modifier: None = None

    def _form(self, exposure: Exposure, sample: Sample) -> Form:
        forms, histories = list(self.forms), exposure.window(sample.rows).lags(0, self.max_lag)

        # 1. Centre the design, and keep the directions N that the site's exposures reach.
        design = _joint_design(forms, histories)
        centre = design.mean(axis=0)
        reached = linalg.block_diag(
            *[form.reached_directions(form.lags_of(histories)) for form in forms]
        )
        design = (design - centre) @ reached

        # 2. With s the columns' standard deviations, write their correlation matrix as
        #    U diag(r)^2 U', and drop the directions in which they are collinear.
        sd = design.std(axis=0).clip(_LEAST_SD)
        values, vectors = np.linalg.eigh((design / sd).T @ (design / sd) / len(design))
        kept = values > _COLLINEAR * values.max()
        vectors, root = vectors[:, kept], np.sqrt(values[kept])

        # 3. The centred design times N diag(1/s) U diag(1/r) then has orthonormal columns, and
        #    their coefficients are diag(r) U' diag(s) N' theta.
        return _SiteForm(
            first=0,
            last=self.max_lag,
            forms=forms,
            centre=centre,
            directions=reached / sd @ vectors / root,
            seen=(reached * sd @ vectors * root).T,
            ranges=np.array([_range_of_means(form, histories) for form in forms]),
            penalties=np.zeros((0, len(root))),
        )


def _joint_design(forms: list[CommonForm], histories: Array) -> Array:
    return np.hstack([form.design(form.lags_of(histories)) for form in forms])


def _range_of_means(form: CommonForm, histories: Array) -> tuple[float, float]:
    features = form.lags_of(histories)
    if isinstance(form, SingleIndexForm):
        means = form.cumulative(features, np.zeros(0))  # a common form's needs no coefficients
    else:
        means = features.mean(axis=1)
    return means.min(), means.max()
