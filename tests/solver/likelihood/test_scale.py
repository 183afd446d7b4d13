"""What large models do differently gives the same fit, and what is too large is refused."""

import numpy as np
import pytest
import solver_models as m
from numpy.testing import assert_allclose

from helpers import make_city, make_pipe
from sklearn_acedlnm import Ace, CrossBasis, LagModel
from sklearn_acedlnm._common import threads as _threads
from sklearn_acedlnm._design import design
from sklearn_acedlnm._frame.table import memory
from sklearn_acedlnm._solver import Options, check_limits, fit_blocks
from sklearn_acedlnm._solver.latent import segments
from sklearn_acedlnm._solver.likelihood import joint, partition
from sklearn_acedlnm._solver.optimize import problem
from sklearn_acedlnm._terms.core import blocks as blocks_module
from sklearn_acedlnm._terms.core.blocks import DenseBlock, ProcessBlock, intercept_block
from sklearn_acedlnm._terms.curves import spline
from sklearn_acedlnm._terms.lags import ace


def test_streaming_the_rows_changes_nothing(monkeypatch, fitted):
    for module in (problem, ace, spline, design):
        monkeypatch.setattr(module, "MANY_ROWS", 100)
    monkeypatch.setattr(joint, "CHUNK_ROWS", 300)
    X, y = make_city()
    assert_allclose(make_pipe().fit(X, y).predict(X[20:]), fitted.predict(X[20:]), 1e-6)


@pytest.mark.parametrize("adjust", [None, "auto"])
def test_a_compact_design_changes_nothing(monkeypatch, adjust):
    X, y = make_city()
    model = LagModel([CrossBasis("pm", 5), Ace("pm", 2)], "date", adjust=adjust)
    expected = np.log(model.fit(X, y).rate_ratio(9, 5, by_lag=True).iloc[:, 1:])
    for module in (problem, blocks_module):
        monkeypatch.setattr(module, "MANY_ROWS", 100)
    monkeypatch.setattr(joint, "CHUNK_ROWS", 300)
    design = model._fit_rows(X, y, None).design
    assert any(
        block.is_compact for block in blocks_module.of_kind(DenseBlock, design.blocks.values())
    )
    assert_allclose(np.log(model.rate_ratio(9, 5, by_lag=True).iloc[:, 1:]), expected, 0, 1e-5)


def by_site(n_sites=30, n_days=40):
    rng = np.random.default_rng(0)
    site, time = np.divmod(np.arange(n_sites * n_days), n_days)
    eta = 2 + 0.5 * np.sin(time / 8 + site) + m.autoregression(rng, len(site), 0.6, 0.2)
    blocks = [m.smooth(1.0 * time, level=level) for level in m.levels(site)]
    blocks += [m.factor(site), ProcessBlock(m.NO_PENALTY, site * 2**31 + time)]
    return blocks, m.simulate("poisson", eta, rng), "poisson"


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_freeing_the_rows_of_earlier_points_changes_nothing(monkeypatch, family):
    blocks, y, _ = by_site(n_sites=3, n_days=150)
    whole = m.fit(blocks, y, family)
    monkeypatch.setattr(problem, "MANY_ROWS", 100)
    lean = m.fit(blocks, y, family)
    assert lean.laml == pytest.approx(whole.laml, abs=1e-7)
    assert_allclose(lean.eta, whole.eta, 0, 1e-7)

    # A point that has been freed gives its rows and its factor again.
    likelihood, coef = lean.working.likelihood, lean.coef
    point = likelihood.evaluate(coef, 1.0, lean.working.point, np.array([2.0, 1.0]))
    score, information = likelihood.by_row(point, "score"), likelihood.expand(point).information
    likelihood.evaluate(0.9 * coef, 1.0, point, np.array([3.0, 0.5]))
    assert not isinstance(point.fits, list) and "factor" not in vars(point.latent)
    assert_allclose(likelihood.by_row(point, "score"), score, 0, 1e-10)
    assert_allclose(likelihood.expand(point).information.core, information.core, 1e-9, 1e-9)


def test_eliminating_levels_changes_nothing(monkeypatch):
    eliminated = m.fit(*by_site())
    monkeypatch.setattr(partition, "LARGE_BY", np.inf)
    # LAML has several maxima in so many lambdas, so they are held.
    held = np.append(np.log(eliminated.smoothing), np.nan)
    dense = fit_blocks(*m.arguments(*by_site())[:3], held, Options(200, 1e-6))
    assert len(eliminated.covariance.within) == 30 and not len(dense.covariance.within)
    assert eliminated.laml == pytest.approx(dense.laml, abs=1e-4)
    assert_allclose(eliminated.eta, dense.eta, 0, 1e-3)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_STATES", 25)
    alone = m.fit(*by_site(3))
    monkeypatch.setattr(joint, "THREADED_COST", 0)
    monkeypatch.setattr(joint, "THREADED_CHUNK_COST", 0)
    monkeypatch.setattr(joint, "THREADED_LIGHT_ROWS", 0)
    monkeypatch.setattr(_threads, "available_threads", lambda: 3)
    assert (m.fit(*by_site(3)).eta == alone.eta).all()


def wide(size, **keywords):
    return DenseBlock(np.ones((1, size)), np.broadcast_to(0.0, (1000, size)), **keywords)


def test_levels_count_towards_the_limit_only_where_they_share_a_series():
    site = np.arange(1000) // 5
    blocks = [intercept_block(1000), *(wide(30, level=level) for level in m.levels(site))]
    check_limits([*blocks, ProcessBlock(m.NO_PENALTY, site * 2**31)], 1000)
    with pytest.raises(ValueError, match="6,001 coefficients that share a series"):
        check_limits([*blocks, ProcessBlock(m.NO_PENALTY, np.arange(1000))], 1000)


def test_a_model_that_would_not_fit_in_memory_is_refused(monkeypatch):
    assert memory.available_bytes() > 1e8
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)
    check_limits([intercept_block(1000), wide(1000)], 1000)
    with pytest.raises(ValueError, match=r"GB of memory.*fewer basis functions"):
        check_limits([intercept_block(1000), wide(3600)], 1000)


def test_many_weakly_identified_lag_weights_converge():
    rng = np.random.default_rng(3)
    site, features = np.arange(2400) // 60, rng.normal(size=(2400, 3))
    lags = [m.lag(features, level=level) for level in m.levels(site)]
    y = m.simulate("poisson", 2 + 0.1 * np.tanh(features.sum(axis=1)), rng)
    blocks = [*lags, *(m.curve(lag, level=lag.level) for lag in lags)]
    solution = fit_blocks(*m.arguments(blocks, y, "poisson"), Options(60, 1e-5, n_starts=1))
    assert solution.converged
