"""Parallel jobs and their progress bar."""

import io
import operator
from contextlib import redirect_stderr
from types import SimpleNamespace

import numpy as np
import pytest
from joblib import parallel_config
from sklearn import config_context, get_config

from helpers import make_city, make_pipe
from sklearn_acedlnm import DLMRegressor, TwoStageModel
from sklearn_acedlnm._common.progress import in_parallel

JOBS = [(i,) for i in range(70)]


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_every_job_is_done_once_and_counted(backend, capsys):
    with parallel_config(backend):
        results = list(in_parallel(operator.neg, JOBS, 1, "sites", True))
    assert sorted(results) == list(range(-69, 1))
    shown = capsys.readouterr()
    assert "sites" in shown.err and "70/70" in shown.err and not shown.out


def test_nothing_is_shown_unasked_or_without_jobs(capsys):
    assert len(list(in_parallel(operator.neg, JOBS, 1, "sites", False))) == 70
    assert not list(in_parallel(operator.neg, [], 1, "sites", True))
    assert not capsys.readouterr().err


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_workers_have_the_callers_configuration(backend):
    with parallel_config(backend), config_context(transform_output="pandas"):
        found = list(in_parallel(get_config, [()] * 4, 2, "sites", False))
    assert [each["transform_output"] for each in found] == ["pandas"] * 4


def test_the_stream_need_only_write():
    written, closed = [], io.StringIO()
    closed.close()
    for stream in (SimpleNamespace(write=written.append), closed, None):
        with redirect_stderr(stream):
            assert len(list(in_parallel(operator.neg, JOBS, 1, "sites", True))) == 70
    assert "70/70" in "".join(written)


def test_routed_weights_reach_the_pipeline_of_each_site():
    X, y = make_city(240)
    X, weight = X.assign(site=np.arange(240) // 120), np.tile([1.0, 3.0], 120)

    def ratio(regressor, n_jobs):
        study = TwoStageModel(make_pipe(regressor), "site", n_jobs=n_jobs, progress=False)
        return study.fit(X, y, weight).rate_ratio(9, 5)["estimate"].item()

    expected = ratio(DLMRegressor(terms=[]), 1)
    with parallel_config("threading"), config_context(enable_metadata_routing=True):
        routed = DLMRegressor(terms=[]).set_fit_request(sample_weight=True)
        assert ratio(routed, 2) == pytest.approx(expected)
