"""A whole ascent on a `SingleIndexModel`, compiled since a fit takes hundreds of short steps.

f is profiled out at each step (Golub and Pereyra, 1973, SIAM J. Numer. Anal. 10, 413-432), and
each lambda takes one Fellner-Schall update (Wood and Fasiolo, 2017, Biometrics 73, 1071-1081).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import kernel
from ..._typing import Array
from ..kernels import add_blend_run, add_outer_run, add_product, lanes, load
from . import single_index_steps as steps
from .basins import Basins, nears_maximum, was_visited
from .single_index_kernels import curve_sums, lag_sums

MAX_STEPS = 40
SMALL_GAIN = 0.05
NEGLIGIBLE_INFORMATION = 0.05  # beside the penalty, in one coordinate of w
_FRACTIONS = (1.0, 0.4, 0.15, 0.05, 0.0)  # of a step, until one gains


class Arrays(NamedTuple):
    """A `SingleIndexModel` as the kernels read it. The first three are padded with columns."""

    integrals: Array
    factor: Array
    basis: Array  # from the coefficients of f to those of the powers in each piece
    weight: Array
    linear: Array
    origin: float
    mean_squares: Array  # of the integrals
    penalties: Array
    ranks: Array
    ridge: Array
    lower: Array
    upper: Array
    sphere_ridge: float
    max_turn: float


class Profile(NamedTuple):
    """The least squares problem of f, at given weights; padded like the basis."""

    piece: Array
    distance: Array
    moments: Array
    information: Array
    score: Array
    nuisance: Array  # the design of f, transposed, times G


@kernel
def profile_curve(model: Arrays, weights: Array) -> Profile:
    basis, n_rows, n_columns = model.basis, len(model.weight), model.factor.shape[1]
    n_powers, size = basis.shape
    piece, distance = np.empty(n_rows, np.int32), np.empty(n_rows)
    lag_coef, moments = np.zeros(model.integrals.shape[1]), np.zeros((n_powers // 4, 12))
    for i in range(len(weights)):
        lag_coef[i] = weights[i]
    cross, nuisance = np.zeros((n_powers, n_columns)), np.zeros((size, n_columns))
    curve_sums(
        model.integrals, lag_coef, model.origin, model.weight, model.linear, model.factor,
        piece, distance, moments, cross,
    )  # fmt: skip
    add_product(basis, cross, nuisance)

    weighted, information = np.zeros((n_powers, size)), np.zeros((size, size))
    score = np.zeros(size)
    for row in range(n_powers):
        own, power = row // 4, row % 4
        add_outer_run(score, 0, 0, (moments[own, 8 + power],), basis, row * size, size)
        hankel = lanes(load(moments, 12 * own + power))
        add_blend_run(basis, 4 * own * size, size, hankel, weighted, row * size, size)
    add_product(basis, weighted, information)
    for i in range(size):
        for j in range(i + 1):
            entry = information[i, j]
            for c in range(n_columns):
                entry -= nuisance[i, c] * nuisance[j, c]
            information[i, j] = information[j, i] = entry
    return Profile(piece, distance, moments, information, score, nuisance)


@kernel
def expand(
    model: Arrays, profile: Profile, curve: Array, precision: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient, and the lower triangles of J'PJ and of the Hessian's other part."""
    k, size, n_columns = len(model.mean_squares), len(precision), model.factor.shape[1]
    pieces, nuisance = np.zeros(len(model.basis)), np.zeros(n_columns)
    for i in range(len(curve)):
        for row in range(len(pieces)):
            pieces[row] += model.basis[row, i] * curve[i]
        for c in range(n_columns):
            nuisance[c] += curve[i] * profile.nuisance[i, c]
    # Rough coordinates of w, in which the penalty swamps the data, get only a diagonal.
    diagonal, slopes = np.empty(k), steps.lag_information(pieces, profile.moments)
    n_informed = 0
    for i in range(k):
        diagonal[i] = slopes * model.mean_squares[i]
        n_informed += diagonal[i] >= NEGLIGIBLE_INFORMATION * precision[i]
    width = 4 * max((n_informed + 3) // 4, 1)

    gradient = np.zeros(size + 3)  # with room for the integrals' padding
    dense, by_power = np.zeros((width, n_columns + 2 * width)), np.zeros((len(pieces), 2 * width))
    lag_sums(
        model.integrals, profile.piece, profile.distance, pieces, model.weight, model.linear,
        model.factor, nuisance, gradient, dense, by_power,
    )  # fmt: skip
    for i in range(len(curve)):
        gradient[k + i] = profile.score[i]
        for j in range(len(curve)):
            gradient[k + i] -= profile.information[i, j] * curve[j]
    cross = np.zeros((model.basis.shape[1], 2 * width))
    add_product(model.basis, by_power, cross)
    information, second = np.zeros((size, size)), np.zeros((size, size))
    steps.assemble(
        dense, cross, profile.nuisance, diagonal, profile.information, information, second
    )
    return gradient[:size], information, second


@kernel
def _set_precision(model: Arrays, log_lambda: Array, coef: Array, precision: Array) -> float:
    """Write the precision, and return how much more that penalizes ``coef``."""
    rise = 0.0
    for i in range(len(precision)):
        entry = model.ridge[i]
        for j in range(len(log_lambda)):
            if model.penalties[j, i] > 0.0:
                entry += math.exp(log_lambda[j]) * model.penalties[j, i]
        rise += 0.5 * (entry - precision[i]) * coef[i] * coef[i]
        precision[i] = entry
    return rise


@kernel
def ascend(
    model: Arrays,
    profile: Profile,
    coef: Array,
    log_lambda: Array,
    warm: bool,
    basins: Basins,
    enough: float,
    path: Array,
) -> tuple[int, bool]:
    """Ascend from the weights in ``coef``, whose ``profile`` is given. Both vectors are changed.

    Each row of ``path`` gets an iterate: its coefficients, log lambdas and LAML.
    Return their number, and whether the ascent ended in one of the ``basins``. It also ends at a
    LAML above ``enough``, and at a numerical failure.
    """
    k, size, n_lambdas = len(model.mean_squares), len(coef), len(log_lambda)
    weights, curve = coef[:k], coef[k:]
    precision, step, stretch = np.zeros(size), np.empty(size), np.zeros(n_lambdas)
    _set_precision(model, log_lambda, coef, precision)
    objective = steps.fit_curve(profile.information, profile.score, weights, precision, curve)
    for n in range(len(path)):
        if not math.isfinite(objective):
            return n, False
        known = n == 0 and was_visited(basins, weights, log_lambda)
        gradient, information, second = expand(model, profile, curve, precision)
        iterate, value = path[n], objective
        for i in range(size):
            iterate[i] = coef[i]
        for j in range(n_lambdas):
            iterate[size + j] = log_lambda[j]
            value += 0.5 * model.ranks[j] * log_lambda[j]
        log_determinant, gain, warm = steps.update_smoothing(
            gradient, information, coef, k, precision, model.sphere_ridge, model.penalties,
            model.lower, model.upper, warm, stretch, log_lambda,
        )  # fmt: skip
        floor = objective - _set_precision(model, log_lambda, coef, precision)
        gain += steps.newton_step(
            gradient, information, second, coef, k, precision, model.sphere_ridge, step
        )
        value -= 0.5 * log_determinant
        if not math.isfinite(value + gain):
            return n, False
        iterate[-1] = value
        if known or nears_maximum(basins, weights, value, gain):
            return n + 1, True
        if gain < SMALL_GAIN or value > enough:
            return n + 1, False

        squared_turn = 1e-300
        for i in range(k):
            squared_turn += step[i] * step[i]
        for fraction in _FRACTIONS:
            share, squared_length = fraction * min(1.0, model.max_turn / squared_turn**0.5), 0.0
            for i in range(k):
                weights[i] = iterate[i] + share * step[i]
                squared_length += weights[i] * weights[i]
            for i in range(k):
                weights[i] /= math.sqrt(squared_length)
            if was_visited(basins, weights, log_lambda):
                return n + 1, True
            profile = profile_curve(model, weights)
            objective = steps.fit_curve(
                profile.information, profile.score, weights, precision, curve
            )
            if not objective <= floor:
                break
    return len(path), False
