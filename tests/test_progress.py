"""Parallel jobs and their progress bar."""

import operator

import pytest
from joblib import parallel_config

from sklearn_acedlnm._progress import in_parallel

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
