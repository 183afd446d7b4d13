"""A slice of ``make combinations``, and proof that it asks for everything."""

import inspect

import pytest
from combination_cases import Case
from combination_questions import QUESTIONS, subject
from run_combinations import faults_of

from sklearn_acedlnm import LagModel, TwoStageModel, plotting
from sklearn_acedlnm._estimators import LagEstimator

# Between them, these have a pooled study, a cohort, and most values of the other features.
SEEDS = [10, 24, 28, 33, 49]


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_crashes_and_the_invariants_hold(seed):
    case = Case.draw(seed)
    faults = faults_of(case, quick=True)
    assert not faults, "\n".join([str(case), *(fault.traceback for fault in faults)])


def test_every_result_and_figure_has_a_question():
    methods = {
        name
        for owner in (LagEstimator, LagModel, TwoStageModel)
        for name, member in vars(owner).items()
        if inspect.isfunction(member) and not name.startswith(("_", "get_", "set_"))
    }
    assert (methods - {"fit"}) | set(plotting.__all__) <= set(map(subject, QUESTIONS))
