"""Pool the sites' coefficients: first the cumulative curve, then its spread over the lags.

The curve is pooled alone (Gasparrini and Armstrong 2013, BMC Medical Research Methodology 13:1),
so that it rests on no assumption about how lags vary between sites. All the coefficients are then
pooled together, and conditioned on that curve. Effects by lag therefore agree with overall ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from ..._state import record
from ..._typing import Array
from ..common_basis import CommonForms
from ..first_stage import CardinalSpline, CommonForm, split
from ..meta_regression import (
    Distribution,
    Estimates,
    Heterogeneity,
    Pooled,
    RemlFit,
    WeightedFit,
    heterogeneity,
    matrix_root,
    reml,
)

_GRID_POINTS = 201
_UNREACHED = 0.01  # the share of a contrast that may lie beyond a site's exposures
_RIDGE = 1e-9  # keeps a lag effect that no site can see from making the system singular


@record("pooled_effect")
@dataclass
class PooledEffect:
    """The meta-regressions of the cumulative curve and of the whole effect.

    ``to_curve`` maps the second's coefficients to the first's, and ``design`` has each site's
    moderators. ``whole`` is None where the curve is all there is. ``unpenalized`` holds the curve's
    coefficients and their covariance for tests, and ``first_stage`` the sites' `Estimates` of it.
    """

    curve: Pooled
    whole: Pooled | None
    to_curve: Array
    design: Array
    heterogeneity: Heterogeneity
    structured: bool
    unpenalized: tuple[Array, Array]
    first_stage: tuple[Array, Array]

    def between_sd(self, contrast: Array) -> float:
        """Return the SD between sites of a contrast of sustained exposures."""
        row = contrast @ np.linalg.pinv(self.to_curve)
        return float(np.sqrt(max(float(row @ self.curve.between @ row), 0.0)))

    def alone(self, index: int, contrast: Array) -> tuple[float, float]:
        """Return a site's unpenalized estimate of such a contrast and its error, or NaN."""
        root, whitened = (each[index] for each in self.first_stage)
        row = contrast @ np.linalg.pinv(self.to_curve)
        weights = row @ np.linalg.pinv(root)
        if np.linalg.norm(weights @ root - row) > _UNREACHED * np.linalg.norm(row):
            return np.nan, np.nan
        return float(weights @ whitened), float(np.linalg.norm(weights))

    def wald(self, columns: Array) -> tuple[float, int, float]:
        """Test that the curve does not change along these columns of the design."""
        tested = np.repeat(columns, len(self.to_curve))
        coef, covariance = self.unpenalized[0][tested], self.unpenalized[1][np.ix_(tested, tested)]
        statistic, df = float(coef @ np.linalg.solve(covariance, coef)), len(coef)
        null = stats.chi2(df) if np.isinf(self.curve.df) else stats.f(df, self.curve.df, scale=df)
        return statistic, df, float(null.sf(statistic))

    def mean(self, row: Array) -> Distribution:
        whole = None if self.whole is None else self.whole.mean(row)
        return self._joined(self.curve.mean(row), whole)[0]

    def site(self, index: int) -> Distribution:
        return self._site(index)[0]

    def site_draws(self, index: int, shared: Array, rng: np.random.Generator) -> Array:
        """Return a BLUP and its draws, which share `shared_errors` with the other sites' draws."""
        blup, spread = self._site(index)
        loading = spread @ np.kron(self.design[index], self.curve.shrinkage[index])
        own = blup.covariances - loading @ self.curve.covariances[0] @ loading.T
        draws = Distribution(blup.estimate, own).draws(len(shared), rng)
        draws[1:] += shared @ loading.T
        return draws

    def shared_errors(self, n_draws: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((n_draws, len(self.curve.coef)))
        return noise @ matrix_root(self.curve.covariances[0])

    def _site(self, index: int) -> tuple[Distribution, Array]:
        row = self.design[index]
        whole = None if self.whole is None else self.whole.site(index, row)
        return self._joined(self.curve.site(index, row), whole)

    def _joined(
        self, curve: Distribution, whole: Distribution | None
    ) -> tuple[Distribution, Array]:
        """Return ``whole`` with ``curve`` as its margin, and its regression on that margin."""
        if whole is None:
            spread = np.linalg.inv(self.to_curve)
            return curve.mapped(spread), spread
        shared = self.to_curve @ whole.covariances[0]
        spread = np.linalg.solve(shared @ self.to_curve.T, shared).T
        given, rest = (
            curve.mapped(spread),
            whole.mapped(np.eye(len(spread)) - spread @ self.to_curve),
        )
        covariances = (given.covariances[:, None] + rest.covariances).reshape(
            -1, *[len(spread)] * 2
        )
        return Distribution(given.estimate + rest.estimate, covariances, curve.df), spread


def pool(
    estimates: Estimates,
    design: Array,
    common: CommonForms,
    between_uncertainty: bool | str,
) -> PooledEffect:
    """Pool the coefficients of the common forms; ``design`` has each site's moderators."""
    forms, exposures = common.forms, common.scale.pooled
    to_forms = linalg.block_diag(*[form.to_curve() for form in forms])
    merge = _merged(forms, exposures)
    to_curve = merge.T @ to_forms
    curves = estimates.reduced(to_curve)
    penalized = all(isinstance(form.basis, CardinalSpline) for form in forms)
    structured = penalized and curves.size > 2
    try:
        if structured:
            splines = [p.basis.knots for p in forms if isinstance(p.basis, CardinalSpline)]
            grid = np.linspace(min(map(min, splines)), max(map(max, splines)), _GRID_POINTS)
            columns = np.hstack([form.curve_matrix(grid) for form in forms]) @ merge
            found = _structured(curves, design, columns, grid - np.median(exposures))
        else:
            found = reml(curves, design, curves.size)
        test = heterogeneity(curves, design)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The sites' exposures overlap too little to estimate one curve, or its change along "
            'the moderators. Use scale="percentile", a smaller basis, or fewer moderators.'
        ) from None
    if between_uncertainty == "auto":
        between_uncertainty = not common.chosen or bool(found.fit.between.any())
    curve, whole = Pooled.of(found, bool(between_uncertainty), structured), None
    unpenalized = curve.coef, curve.covariances[0]
    if structured:
        plain = WeightedFit(curves, design, curve.between)
        unpenalized = plain.coef, plain.covariance
        # The penalty's own interval covers on average along the curve, but not at a sharp bend.
        curve.covariances = np.concatenate([curve.covariances, plain.covariance[None]])
    if estimates.size > curves.size:
        found = _whole(estimates, design, forms, merge @ curve.between @ merge.T)
        whole = Pooled.of(found, bool(between_uncertainty), sandwich=True)
    own = curves.root, curves.whitened
    return PooledEffect(curve, whole, to_curve, design, test, structured, unpenalized, own)


def common_effect(estimates: Estimates) -> Distribution:
    """Return the precision-weighted mean, with its covariance inflated by any excess scatter."""
    ridge = _RIDGE * np.diag((estimates.root**2).sum(axis=(0, 1)))
    fit = WeightedFit(estimates, np.ones((len(estimates.root), 1)), 0 * ridge, ridge)
    inflation = max(fit.sum_of_squares / max(estimates.n_known - estimates.size, 1), 1.0)
    return Distribution(fit.coef, inflation * fit.covariance[None])


def _merged(forms: list[CommonForm], exposures: Array) -> Array:
    """Return the directions of the forms' curves that their sum tells aform."""
    if len(forms) == 1:
        return np.eye(forms[0].basis.n_columns)
    columns = np.hstack([form.curve_matrix(exposures) for form in forms])
    _, singular, directions = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return directions[singular > 1e-8 * singular[0]].T


def _structured(curves: Estimates, design: Array, columns: Array, offset: Array) -> RemlFit:
    """Pool curves that were to be penalized. ``offset`` is the grid, less the median exposure.

    Twenty sites cannot estimate the 36 covariances of eight coefficients. So sites differ by a
    slope, by a smooth curve on each side of the median, and in the strength of the pooled curve,
    overall and on each side. Free factors are added for as long as they lower the AIC, which with
    many sites leads to an unstructured covariance.

    The roughness penalty acts on the shape of the pooled curve. It spares its strength on each
    side, which it would otherwise shrink most where the sites differ most.
    """
    fit_to = np.linalg.pinv(columns - columns.mean(axis=0))
    curvature = np.diff(columns, 2, axis=0)
    roughness = curvature.T @ curvature
    near, far = np.minimum.outer(*[np.abs(offset)] * 2), np.maximum.outer(*[np.abs(offset)] * 2)
    wiener = near**2 * (3 * far - near)  # the covariance of the cubic smoothing spline's prior
    sides = [offset < 0, offset > 0]
    slope = fit_to @ offset
    components = [np.outer(slope, slope)]
    components += [fit_to @ (wiener * np.outer(side, side)) @ fit_to.T for side in sides]
    pooled = columns @ reml(curves, design, 0, components, roughness).fit.coef[: curves.size]
    pooled -= np.interp(0, offset, pooled)
    strengths = fit_to @ np.column_stack([pooled * sides[0], pooled * sides[1], pooled])
    components += [np.outer(each, each) for each in strengths.T]
    roughness = _sparing(roughness, strengths[:, :2])
    best = reml(curves, design, 0, components, roughness)
    for rank in range(1, curves.size + 1):
        larger = reml(curves, design, rank, components, roughness)
        if best.deviance - larger.deviance < 2 * (curves.size - rank + 1):
            break
        best = larger
    return best


def _sparing(penalty: Array, directions: Array) -> Array:
    """Return the penalty that remains when any multiples of ``directions`` are free."""
    shared = penalty @ directions
    taken = shared @ np.linalg.pinv(directions.T @ shared, 1e-6, hermitian=True) @ shared.T
    values, vectors = np.linalg.eigh(penalty - taken)
    return vectors * (values * (values > 1e-8 * np.trace(penalty))) @ vectors.T


def _whole(estimates: Estimates, design: Array, forms: list[CommonForm], between: Array) -> RemlFit:
    """Pool all coefficients. Sites differ as their curves do, in strength, and in every way in
    proportion to a typical site's sampling covariance.
    """
    common = common_effect(estimates)
    coef, noise = common.estimate, common.covariances[0]
    pairs = zip(forms, split(forms, coef), strict=True)
    spread = linalg.block_diag(*[form.from_curve(own) for form, own in pairs])
    components = [spread @ between @ spread.T, np.outer(coef, coef), noise]
    return reml(estimates, design, 0, components, ridge=_RIDGE)
