"""The small algebra of one step of a screen's ascent: f, the smoothing parameters, and w.

``coef`` holds a and then c. Their prior ``precision`` is diagonal, so the objective is

    l(a, c) - sum(precision * coef^2) / 2.

Since a has unit length, steps lie in the tangent space of its sphere: they are orthogonal to the
normal n = (a, 0) (Absil, Mahony and Sepulchre 2008, chapter 6). Symmetric matrices are read by
their lower triangle.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._common.aliases import Array
from ...._jit import kernel, subroutine
from ...algebra import fellner_schall_step, invert_cholesky
from .derivatives import CurveEquations, TermDerivatives

# At a poor start f finds no signal, and a lambda that rose at once would flatten it before w could
# turn. So none may rise until the Newton decrement is under this: about a standard error to go.
SETTLED_DECREMENT = 1.0
# The longest update of a log lambda (a factor of 12), and the most by which a run of updates in one
# direction is lengthened. Larger values cross a plateau sooner, and overshoot a maximum further.
MAX_LOG_LAMBDA_STEP = 2.5
MAX_STRETCH = 8.0
# A penalty that leaves fewer degrees of freedom is as good as infinite, so its lambda stops rising.
NEGLIGIBLE_DF = 0.02
# Floors that keep the logarithm of their ratio finite where a penalty has left nothing.
_LEAST_DF, _LEAST_ROUGHNESS = 1e-8, 1e-12
# The shares of the Hessian's second-order part that are tried, from Newton to Gauss-Newton.
_SECOND_ORDER_SHARES = (1.0, 0.7, 0.0)


class TermPrior(NamedTuple):
    """The penalties of one lag term: that of w if it has one, and then that of f."""

    n_weights: int  # the length of a
    penalties: Array  # the diagonal of each, (n_lambdas, n_coef); no two share a coefficient
    ranks: Array  # (n_lambdas,)
    ridge: Array  # a negligible precision that keeps the equations solvable, (n_coef,)
    lower: Array  # the limits of the log lambdas, (n_lambdas,) each
    upper: Array
    sphere_ridge: float  # `SPHERE_RIDGE`


class Smoothing(NamedTuple):
    """What `update_smoothing` changes in place, and carries from one step to the next."""

    log_lambda: Array  # (n_lambdas,)
    # The factor by which each one's last update was lengthened, with that update's sign. Zero
    # begins a new run. (n_lambdas,)
    stretch: Array


class StepRoom(NamedTuple):
    """Scratch arrays for the algebra of a step. The vectors are (n_coef,)."""

    curve_root: Array  # (n_curve, n_curve)
    root: Array  # (n_coef, n_coef)
    deflation: Array  # the v of `_tangent_root`
    gradient: Array
    ahead: Array
    variances: Array

    @classmethod
    def empty(cls, n_weights: int, n_coef: int) -> "StepRoom":
        n_curve = n_coef - n_weights
        return cls(np.empty((n_curve, n_curve)), np.empty((n_coef, n_coef)), *np.empty((4, n_coef)))


class SmoothingUpdate(NamedTuple):
    """What `update_smoothing` finds out on the way."""

    log_determinant: float  # of the penalized Gauss-Newton matrix before the update; NaN if none
    gain: float  # in LAML, that the update promises to first order
    settled: bool  # whether the lambdas may rise from now on


@subroutine
def set_precision(prior: TermPrior, log_lambda: Array, coef: Array, precision: Array) -> float:
    """Overwrite ``precision`` with that of ``log_lambda``; return the fall in the objective."""
    fall = 0.0
    for i in range(len(precision)):
        entry = prior.ridge[i]
        for j in range(len(log_lambda)):
            if prior.penalties[j, i] > 0.0:
                entry += math.exp(log_lambda[j]) * prior.penalties[j, i]
        fall += 0.5 * (entry - precision[i]) * coef[i] * coef[i]
        precision[i] = entry
    return fall


@subroutine
def _solve(root: Array, right: Array, out: Array) -> float:
    """Write H^-1 ``right`` to ``out``, and return ``right``' H^-1 ``right``.

    ``root`` is the lower triangular R with R'R = H^-1, as `invert_cholesky` leaves it.
    """
    product = 0.0
    for i in range(len(right)):
        whitened = 0.0
        for j in range(i + 1):
            whitened += root[i, j] * right[j]
        product += whitened * whitened
        out[i] = 0.0
        for j in range(i + 1):
            out[j] += whitened * root[i, j]
    return product


@subroutine
def fit_curve(
    equations: CurveEquations, weights: Array, precision: Array, curve: Array, root: Array
) -> float:
    """Write the best c at these weights to ``curve``; return the objective, or NaN on failure.

    That is c = (X'PX + its precision)^-1 X'b, where the objective is (c'X'b - a's penalty) / 2.
    ``root`` is room for the factor of that matrix.
    """
    n_weights = len(weights)
    n_curve = len(precision) - n_weights
    for i in range(n_curve):
        for j in range(i + 1):
            root[i, j] = equations.information[i, j]
        root[i, i] += precision[n_weights + i]
    if math.isnan(invert_cholesky(root)):
        return math.nan
    twice_objective = _solve(root, equations.score[:n_curve], curve)
    for i in range(n_weights):
        twice_objective -= precision[i] * weights[i] * weights[i]
    return 0.5 * twice_objective


def penalized_information(information: Array, penalty: Array, ridge: Array) -> Array:
    """Return the information on the penalized coordinates of f, relative to their penalty.

    The unpenalized coordinate, the slope of f, is first eliminated by a Schur complement. With
    eigenvalues d of the result, a lambda leaves sum(d / (d + lambda)) degrees of freedom.
    """
    (penalized,) = (penalty > 0.0).nonzero()
    ratios = np.empty((len(penalized), len(penalized)))
    _penalized_information(information, penalty, ridge, penalized, ratios)
    return ratios


@kernel
def _penalized_information(
    information: Array, penalty: Array, ridge: Array, penalized: Array, out: Array
) -> None:
    for row in range(len(penalized)):
        for column in range(row + 1):
            i, j = penalized[row], penalized[column]
            entry = information[i, j]
            for free in range(len(penalty)):
                if not penalty[free] > 0.0:
                    pivot = information[free, free] + ridge[free]
                    entry -= information[i, free] * information[j, free] / pivot
            out[row, column] = out[column, row] = entry / math.sqrt(penalty[i] * penalty[j])


@subroutine
def _tangent_root(
    derivatives: TermDerivatives,
    second_share: float,
    precision: Array,
    on_sphere: float,
    weights: Array,
    room: StepRoom,
) -> float:
    """Factor a Hessian on the tangent space, and return its log determinant there, or NaN.

    H is the information, ``second_share`` of the second-order part, the ``precision``, and
    ``on_sphere`` on the diagonal of a. ``room.root`` gets `invert_cholesky` of

        (I - nn') H (I - nn') + nn' = H - vn' - nv',  where v = Hn - (1 + n'Hn) n / 2.

    This is H on the tangent space and one along n. So it has the determinant that is wanted, and
    its inverse is the tangent space's plus nn'.
    """
    information, second = derivatives.information, derivatives.second
    n_weights, n_coef = len(weights), len(precision)
    root, v = room.root, room.deflation

    # 1. H, and Hn.
    for i in range(n_coef):
        for j in range(i + 1):
            root[i, j] = information[i, j] + second_share * second[i, j]
        root[i, i] += precision[i] + (on_sphere if i < n_weights else 0.0)
        v[i] = 0.0
        for j in range(min(i + 1, n_weights)):
            v[i] += root[i, j] * weights[j]
        if i < n_weights:  # the upper triangle's part
            for j in range(i):
                v[j] += root[i, j] * weights[i]

    # 2. v.
    along = 1.0
    for i in range(n_weights):
        along += v[i] * weights[i]
    for i in range(n_weights):
        v[i] -= 0.5 * along * weights[i]

    # 3. H - vn' - nv'.
    for i in range(n_coef):
        for j in range(min(i + 1, n_weights)):
            root[i, j] -= v[i] * weights[j] + (weights[i] * v[j] if i < n_weights else 0.0)
    return invert_cholesky(root)


@subroutine
def _tangent_gradient(
    gradient: Array, precision: Array, coef: Array, n_weights: int, out: Array
) -> float:
    """Write the objective's gradient on the tangent space to ``out``.

    Return its part along n, which is the Lagrange multiplier of the unit length.
    """
    for i in range(len(coef)):
        out[i] = gradient[i] - precision[i] * coef[i]
    multiplier = 0.0
    for i in range(n_weights):
        multiplier += out[i] * coef[i]
    for i in range(n_weights):
        out[i] -= multiplier * coef[i]
    return multiplier


@subroutine
def update_smoothing(
    prior: TermPrior,
    derivatives: TermDerivatives,
    coef: Array,
    precision: Array,
    smoothing: Smoothing,
    settled: bool,
    room: StepRoom,
) -> SmoothingUpdate:
    """Give each log lambda one Fellner-Schall update.

    For a penalty S, with V the posterior covariance of the coefficients,

        df = rank(S) - lambda tr(V S),   roughness = lambda coef' S coef.

    The slope of LAML in log lambda is (df - roughness) / 2, and the update adds log(df / roughness)
    (Wood and Fasiolo 2017, Biometrics 73, 1071-1081). Unless the ascent has ``settled``, or settles
    in this step, a lambda may only fall.
    """
    n_weights, n_coef = prior.n_weights, len(coef)
    log_lambda, stretch = smoothing.log_lambda, smoothing.stretch
    root, gradient, ahead, variances = room.root, room.gradient, room.ahead, room.variances

    # 1. Factor the Gauss-Newton matrix, which is also that of LAML's determinant.
    log_determinant = _tangent_root(
        derivatives, 0.0, precision, prior.sphere_ridge, coef[:n_weights], room
    )
    if math.isnan(log_determinant):
        return SmoothingUpdate(log_determinant, 0.0, settled)

    # 2. The update is meant for the mode, so look one Gauss-Newton step ahead.
    _tangent_gradient(derivatives.gradient, precision, coef, n_weights, gradient)
    decrement = _solve(root, gradient, ahead)
    settled = settled or decrement < SETTLED_DECREMENT
    for i in range(n_coef):
        ahead[i] += coef[i]
    squared_length = 0.0  # of a after that step, by which it returns to the sphere
    for i in range(n_weights):
        squared_length += ahead[i] * ahead[i]

    # 3. The diagonal of V = R'R - nn'.
    for i in range(n_coef):
        variances[i] = -coef[i] * coef[i] if i < n_weights else 0.0
        for j in range(i + 1):
            variances[j] += root[i, j] * root[i, j]

    gain = 0.0
    for j in range(len(log_lambda)):
        # 4. This penalty's df and roughness, and its plain update.
        before, df, roughness = log_lambda[j], 0.0, 0.0
        lambda_before = math.exp(before)
        for i in range(n_coef):
            if prior.penalties[j, i] > 0.0:
                penalty = lambda_before * prior.penalties[j, i]
                df += 1.0 - penalty * variances[i]
                rescaling = squared_length if i < n_weights else 1.0
                roughness += penalty * ahead[i] * ahead[i] / rescaling
        df, roughness = max(df, _LEAST_DF), max(roughness, _LEAST_ROUGHNESS)
        step = fellner_schall_step(df, roughness)
        if step > 0.0 and (df < NEGLIGIBLE_DF or not settled):
            stretch[j] = 0.0
            continue

        # 5. Plain updates crawl where LAML is flat, so once the ascent has settled, each one that
        #    keeps the direction of the last is stretched twice as much.
        same_direction = step * stretch[j] > 0.0
        factor = min(2.0 * abs(stretch[j]), MAX_STRETCH) if same_direction else 1.0
        stretch[j] = math.copysign(factor, step) if settled else 0.0
        step = math.copysign(min(factor * abs(step), MAX_LOG_LAMBDA_STEP), step)
        log_lambda[j] = min(max(before + step, prior.lower[j]), prior.upper[j])
        gain += 0.5 * abs((df - roughness) * (log_lambda[j] - before))
    return SmoothingUpdate(log_determinant, gain, settled)


@subroutine
def newton_step(
    prior: TermPrior,
    derivatives: TermDerivatives,
    coef: Array,
    precision: Array,
    step: Array,
    room: StepRoom,
) -> float:
    """Write H^-1 g on the tangent space to ``step``; return the decrement g'H^-1 g, or NaN.

    On a sphere the exact Hessian also has the Lagrange multiplier on the diagonal of a. Far from a
    mode it may be indefinite, and is then blended with the Gauss-Newton matrix and its ridge.
    """
    n_weights, root, gradient = prior.n_weights, room.root, room.gradient
    multiplier = _tangent_gradient(derivatives.gradient, precision, coef, n_weights, gradient)
    for share in _SECOND_ORDER_SHARES:
        on_sphere = share * multiplier + (1.0 - share) * prior.sphere_ridge
        log_determinant = _tangent_root(
            derivatives, share, precision, on_sphere, coef[:n_weights], room
        )
        if not math.isnan(log_determinant):
            return _solve(root, gradient, step)
    return math.nan
