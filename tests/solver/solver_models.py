"""Small models as blocks of plain arrays, and their dense Jacobians."""

import numpy as np

from sklearn_acedlnm._families import FAMILIES
from sklearn_acedlnm._solver import Options, Outcome, fit_blocks, with_sandwich
from sklearn_acedlnm._splines.basis import diagonalize, orthogonal_complement, roughness_matrix
from sklearn_acedlnm._splines.cubic import cubic_matrix, cubic_rows
from sklearn_acedlnm._terms.core import blocks as b

NO_PENALTY = np.zeros((0, 0))


def spline_basis(n_basis):
    centred = orthogonal_complement(np.ones(n_basis))
    basis, penalty = diagonalize(centred, roughness_matrix(n_basis), 1)
    return basis, penalty[None]


def smooth(x, n_basis=6, **keywords):
    basis, penalties = spline_basis(n_basis)
    rows = cubic_rows((x - x.min()) / np.ptp(x) * (n_basis - 3), n_basis - 3)
    return b.SplineBlock(penalties, *rows, basis, **keywords)


def dense(*columns, **keywords):
    return b.DenseBlock(np.zeros((0, len(columns))), np.column_stack(columns), **keywords)


def factor(codes):
    return b.IndexBlock(np.zeros((0, codes.max())), np.maximum(codes - 1, 0), 1.0 * (codes > 0))


def random_effect(codes):
    return b.IndexBlock(np.ones((1, codes.max() + 1)), codes, np.ones(len(codes)))


def lag(features, **keywords):
    size = features.shape[1]
    steps = np.arange(size)
    shapes = {"flat": steps == 0, "decay": 0.7**steps, "immediate": 1.0**steps, "rebound": steps}
    shapes = {name: shape / np.linalg.norm(shape) for name, shape in shapes.items()}
    to_position = 1.5 * np.eye(size) / np.linalg.norm(features, axis=1).max()
    penalties = steps[None] ** 2.0
    return b.LagBlock(penalties, features, np.zeros(size), to_position, 1.5, shapes, **keywords)


def curve(lag_block, **keywords):
    basis, penalties = spline_basis(6)
    return b.CurveBlock(penalties, lag_block, basis, **keywords)


def levels(codes):
    return [b.Level(codes, code) for code in np.unique(codes)]


def autoregression(rng, n, rho, sd):
    values = rng.normal(size=n) * sd
    for t in range(1, n):
        values[t] = rho * values[t - 1] + np.sqrt(1 - rho**2) * values[t]
    return values


def simulate(family, eta, rng):
    psi = {"negbin": 3.0, "gamma": -2.0, "gaussian": -2.0, "quasipoisson": 0.5}.get(family, 0.0)
    law = FAMILIES[family]
    return law.simulate(law.mean(eta), psi, np.ones(len(eta)), rng)


def arguments(blocks, y, family, weight=None):
    """Return the arguments of `Problem`, with an intercept before ``blocks``."""
    outcome = Outcome(y, np.ones(len(y)) if weight is None else weight, np.zeros(len(y)))
    fixed = np.full(sum(len(block.penalties) for block in blocks) + 1, np.nan)
    return [b.intercept_block(len(y)), *blocks], outcome, FAMILIES[family], fixed


def fit(blocks, y, family, weight=None, sandwich_keys=None, **keywords):
    blocks, *others = arguments(blocks, y, family, weight)
    solution = fit_blocks(blocks, *others, Options(200, 1e-6), **keywords)
    return solution if sandwich_keys is None else with_sandwich(solution, blocks, sandwich_keys)


def predictor(blocks, slices, coef, n_rows):
    """Return the linear predictor without any latent part; ``slices`` begins with the intercept."""
    own = {block: coef[run] for block, run in zip(blocks, slices[1:], strict=True)}
    eta = np.full(n_rows, coef[slices[0]][0])
    for block in blocks:
        if isinstance(block, b.DenseBlock):
            effect = block.matrix @ own[block]
        elif isinstance(block, b.SplineBlock):
            raw = (block.basis @ own[block])[block.first[:, None] + np.arange(4)]
            effect = (block.values * raw).sum(axis=1)
        elif isinstance(block, b.IndexBlock):
            effect = own[block][block.index] * block.values
        elif isinstance(block, b.CurveBlock):
            position = block.lag.integrals(np.arange(n_rows)) @ own[block.lag] + block.lag.origin
            effect = cubic_matrix(position, len(block.basis) - 3) @ block.basis @ own[block]
            effect = effect if block.multiplier is None else effect * block.multiplier
        else:
            continue
        eta += effect * (block.level.codes == block.level.code if block.level else 1.0)
    return eta


def central(function, x, directions, h):
    return np.array([(function(x + h * d) - function(x - h * d)) / (2 * h) for d in directions])
