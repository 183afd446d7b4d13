"""Levels, the process and strata, against finite differences and against dense algebra."""

import numpy as np
import pytest
import solver_models as m
from numpy.testing import assert_allclose
from scipy import linalg

from sklearn_acedlnm._families import FAMILIES
from sklearn_acedlnm._frame.grid.observations import axis_keys
from sklearn_acedlnm._solver.covariance.shared_prior import split_penalty
from sklearn_acedlnm._solver.latent import segments
from sklearn_acedlnm._solver.likelihood import partition
from sklearn_acedlnm._solver.optimize.problem import Problem
from sklearn_acedlnm._terms.core.blocks import LagBlock, ProcessBlock, StrataBlock

N = 240
# The family; then the latent block, and what stands beside one lag term.
CASES = [
    *(f"{name} process" for name, family in FAMILIES.items() if not family.follows_people),
    "negbin process paper",
    "negbin process modified",
    "negbin process shared-times nested",
    "negbin process shared-times crossed-levels",
    "poisson process crossed",
    "negbin process levels",
    "gamma process own-weights",
    "negbin - levels",
    "gaussian - own-weights nested",
    "negbin - own-weights paper",
    "negbin - modified paper",
    "negbin - levels crossed-levels",
    "poisson strata",
    "quasipoisson strata nested",
    "poisson strata crossed levels",
    "negbin strata",
    "poisson both",
    "negbin both shared-process paper",
    "quasipoisson both shared-process levels",
    "gaussian both shared-process long-strata crossed",
]
# The same, where the series meet in time and share their shocks.
TOGETHER = [
    "negbin process together",
    "negbin process levels together",
    "gaussian - own-weights nested together",
    "negbin - levels crossed-levels together",
    "poisson strata crossed levels together",
]


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    """Let a few rows have several segments to a series, and groups of coefficients."""
    monkeypatch.setattr(segments, "SEGMENT_STATES", 16)
    monkeypatch.setattr(segments, "LARGE_FACTOR", 10**6)
    monkeypatch.setattr(partition, "LARGE_FACTOR", 3)
    monkeypatch.setattr(partition, "LARGE_BY", 10)


def model(case):
    """Return the blocks, outcome, family and weights, with shuffled rows and gaps in time."""
    rng, (family, latent, *rest) = np.random.default_rng(1), case.split()
    site = np.repeat(np.arange(5), [100, 10, 4, 56, 70])
    time = np.cumsum(rng.choice([1, 1, 1, 2, 5], N)) // (5 if "shared-times" in rest else 1)
    if "together" in rest or "shared-process" in rest:
        time = np.arange(N) - np.searchsorted(site, site) + 3 * site
    features, x = rng.normal(size=(N, 3)), rng.uniform(size=N)
    eta = np.tanh(features @ [0.5, 0.4, 0.2]) + 0.5 * np.sin(5 * x) + 0.3 * np.sin(site)
    eta += m.autoregression(rng, time.max() + 1, 0.9, 0.5)[time]
    eta = 2 * eta if family == "binomial" else 2 + eta
    stratum, order = (
        np.cumsum((np.arange(N) % 5 == 0) | (np.diff(site, prepend=0) > 0)),
        rng.permutation(N),
    )
    site, time, features, x, eta, stratum = (
        part[order] for part in (site, time, features, x, eta, stratum)
    )
    lag, by_site = m.lag(features), m.levels(np.array([0, 0, 1, 1, 2])[site])
    blocks = [lag, m.curve(lag)]
    if "own-weights" in rest:
        lags = [m.lag(features, level=level) for level in by_site]
        blocks = [*lags, *(m.curve(each, level=each.level) for each in lags)]
    if "modified" in rest:
        blocks.append(m.curve(lag, multiplier=x - 0.5))
    blocks += [m.smooth(x, level=level) for level in (by_site if "levels" in rest else [None])]
    if "crossed-levels" in rest:
        blocks += [m.dense(features[:, 0] ** 2, level=level) for level in m.levels(order % 2)]
    if "nested" in rest:
        blocks.append(m.random_effect(site))
    if "crossed" in rest:
        blocks.append(m.factor(order % 7))
    keys = axis_keys(site, time)
    if "shared-process" in rest:
        keys = axis_keys(0 * site, time)
    if "long-strata" in rest:
        stratum = site
    if latent in ("process", "both"):
        blocks.append(ProcessBlock(m.NO_PENALTY, keys))
    if latent in ("strata", "both"):
        blocks.append(StrataBlock(m.NO_PENALTY, stratum))
    return (blocks, m.simulate(family, eta, rng), family, rng.uniform(0.9, 1.1, N)), keys


@pytest.mark.parametrize("case", CASES)
def test_laml_gradient_with_eliminated_blocks(case):
    problem = Problem(*m.arguments(*model(case)[0]), paper="paper" in case)
    criterion, finder, (start, parameters) = problem.criterion, problem.finder, problem.pilot
    start = finder.solve(start, criterion.precision(parameters), 1e-12).expansion.point

    def evaluate(at):
        expansion = problem.expand_at(start.coef, at, start)
        return criterion.evaluate(at, finder.solve(expansion, criterion.precision(at), 1e-14))

    free = problem.box.lower < problem.box.upper
    expected = m.central(lambda at: evaluate(at).value, parameters, np.eye(len(free))[free], 1e-4)
    assert_allclose(evaluate(parameters).gradient[free], expected, 1e-4, 2e-5)


def dense_system(blocks, solution, keys):
    """Return the Jacobian A with the states' columns, the penalty and the tangent basis."""
    size, coef, process = len(solution.coef), solution.coef, solution.process
    jacobian = m.central(
        lambda c: m.predictor(blocks, solution.slices, c, N), coef, np.eye(size), 1e-6
    ).T
    penalty, normals = np.zeros(size), [np.zeros(size)]
    for positions, values in solution.precisions:
        penalty[positions] += values
    for block, run in zip(blocks, solution.slices[1:], strict=True):
        if isinstance(block, LagBlock):
            penalty[run] += 1 / solution.working.inflation
            normals.append(coef * np.isin(np.arange(size), np.r_[run]))
    states, prior = np.zeros((N, 0)), np.zeros((0, 0))
    if process:
        states = keys[:, None] == process.keys
        distances = np.abs(process.keys[:, None] - process.keys)
        prior = np.linalg.inv(process.sd**2 * process.rho**distances * solution.working.inflation)
    if solution.strata is not None:
        strata = blocks[-1].index[:, None] == np.unique(blocks[-1].index)
        states = np.hstack([states, strata])
        prior = linalg.block_diag(prior, np.zeros((strata.shape[1],) * 2))
        normals.append(np.eye(size)[solution.slices[0].start])
    tangent = linalg.block_diag(linalg.null_space(np.array(normals)), np.eye(len(prior)))
    return np.hstack([jacobian, states]), linalg.block_diag(np.diag(penalty), prior), tangent


def unexplained(columns, prior, weight, keys, delay):
    """Return the columns less the process, as kriged from the rows ``delay`` or more steps back."""
    left = columns.copy()
    for key in np.unique(keys):
        now, seen = keys == key, (key - keys >= delay) & (key - keys < 1e6)
        covariance = prior[np.ix_(seen, seen)] + np.diag(1 / weight[seen])
        left[now] -= prior[np.ix_(now, seen)] @ np.linalg.solve(covariance, columns[seen])
    return left


@pytest.mark.parametrize("case", [case for case in CASES + TOGETHER if "paper" not in case])
def test_solution_equals_dense_algebra(case):
    arguments, keys = model(case)
    solution = m.fit(*arguments, sandwich_keys=keys)
    working, process, size = solution.working, solution.process, len(solution.coef)
    assert solution.converged and not solution.aliased.any()
    jacobian, penalty, tangent = dense_system(arguments[0], solution, keys)
    weighted = working.weight[:, None] * jacobian
    information = jacobian.T @ weighted
    inverse = tangent @ np.linalg.inv(tangent.T @ (information + penalty) @ tangent) @ tangent.T

    def close(actual, expected):
        assert_allclose(actual, expected, 0, 2e-3 * np.abs(expected).max())

    index = np.r_[size - 1 : -1 : -1, 3, size - 1]
    close(solution.covariance.of(index), inverse[np.ix_(index, index)])
    close(solution.covariance.variances(), inverse.diagonal()[:size])
    hat = inverse @ information
    by_block = [(solution.edf[run].sum(), hat.diagonal()[run].sum()) for run in solution.slices]
    close(*np.transpose(by_block))
    own = hat[:size, :size]
    close(solution.aic_df - (process.edf if process else 0), np.trace(2 * own - own @ own))
    extra = np.random.default_rng(0).normal(size=(N, 2))
    projected = weighted @ inverse @ weighted.T @ extra
    close(working.residualize(extra), working.weight[:, None] * extra - projected)
    gradient = extra[: len(index)]
    close(working.sensitivity(index, gradient), jacobian @ inverse[:, index] @ gradient)

    fixed = m.predictor(arguments[0], solution.slices, solution.coef, N)
    residuals, net = working.score, jacobian @ inverse[:, :size]
    if solution.strata is not None:
        fixed += solution.strata[arguments[0][-1].index]
    close(solution.eta, fixed + (process.predict(keys)[0] if process else 0))
    if process:
        times = slice(size, size + len(process.keys))
        close(process.edf, hat.diagonal()[times].sum())
        close(process.variance, inverse.diagonal()[times])
        same_series = np.diff(process.keys) < 1e6
        close(
            process.next_covariance[:-1][same_series],
            inverse[times, times].diagonal(1)[same_series],
        )
        states = jacobian[:, times]
        if solution.strata is None:
            with_fixed = (states.T @ jacobian[:, :size] * inverse[times, :size]).sum(axis=1)
            close(process.with_fixed, with_fixed / states.sum(axis=0))
        working_residuals = working.score / working.weight + solution.eta - fixed
        columns = np.column_stack([working_residuals, net - states @ inverse[times, :size]])
        prior = states @ np.linalg.inv(penalty[times, times]) @ states.T
        residuals = working.weight * unexplained(columns, prior, working.weight, keys, 1)[:, 0]
        net = unexplained(columns, prior, working.weight, keys, 0)[:, 1:]

    def bartlett(times, bandwidth):
        kernel = np.maximum(1 - np.abs(times[:, None] - times) / bandwidth, 0)
        return kernel / (1 - kernel.mean())

    shared, steps = solution.sandwich.shared_weight, partition.steps_of(keys)
    assert shared > 0 or "together" not in case
    bandwidth = len(np.unique(steps)) // 10
    period = 1 if solution.sandwich.shared_root is None else bandwidth // 3
    kernel = (1 - shared) * bartlett(keys, len(np.unique(keys)) // 10)
    kernel += shared * bartlett((steps - steps.min()) // period, round(bandwidth / period))
    kernel *= N / (N - solution.edf.sum())
    influence = residuals[:, None] * net
    blocks, spread = m.arguments(*arguments)[0], inverse[:size, :size]
    apart, common = split_penalty(
        blocks, solution.slices, penalty.diagonal()[:size], solution.coef, solution.edf, shared
    )
    sandwich = influence.T @ kernel @ influence
    sandwich += spread @ (np.diag(apart) + common @ common.T) @ spread
    exact = index < (len(solution.sandwich.core) if solution.sandwich.with_core is None else size)
    close(solution.sandwich.of(index[exact]), sandwich[np.ix_(index[exact], index[exact])])
    close(solution.sandwich.variances()[index], solution.sandwich.of(index).diagonal())
