"""Try features in combination: nothing may crash, and the invariants must hold.

Each seed is one case. To see a fault's traceback, replay its seed: --first SEED --count 1.
"""

import argparse
import ast
import traceback
import warnings
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import combination_invariants as invariants
import matplotlib
from combination_cases import Case
from combination_questions import (
    FIGURES,
    QUESTIONS,
    REFITS,
    REFUSALS,
    RESULTS,
    Fitted,
    has_question,
    may_refuse,
)
from joblib import Parallel, delayed

COSTLY = [*REFITS, *FIGURES]

# A file about_*.py has the questions and the invariants of one subject.
for path in sorted(Path(__file__).parent.glob("about_*.py")):
    about = vars(import_module(path.stem))
    QUESTIONS.update(about.get("RESULTS", {}) | about.get("COSTLY", {}))
    RESULTS.update(about.get("RESULTS", {}))
    COSTLY += [name for name in about.get("COSTLY", {}) if name not in COSTLY]
    REFUSALS.extend(about.get("REFUSALS", []))
    invariants.INVARIANTS.extend(about.get("INVARIANTS", []))


class Fault(NamedTuple):
    step: str
    message: str
    traceback: str


def faults_of(case, quick=False):
    """Return all that is wrong with a case. ``quick`` asks only one of the costly questions."""
    faults, answers = [], {}

    @contextmanager
    def step(name):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # NumPy's and pandas' warnings are faults of ours
                warnings.simplefilter("ignore", UserWarning)
                yield
        except Exception as error:
            if not (type(error) is ValueError and may_refuse(case, name)):
                message = " ".join(f"{type(error).__name__}: {error}".split())
                faults.append(Fault(name, message, traceback.format_exc()))

    with step("fit"):
        data = case.table()
        fitted = Fitted.of(case, data.copy(), case.weights)
    if faults:
        return faults

    costly = [COSTLY[case.seed % len(COSTLY)]] if quick else COSTLY
    for name in [*RESULTS, *costly]:
        if has_question(fitted, name):
            with step(name):
                answer = QUESTIONS[name](fitted)
                invariants.assert_sound(answer)
                if name in RESULTS:
                    answers[name] = answer

    with step("the caller's data is unchanged"):
        assert fitted.data.equals(data)
    with step("a_saved_model_gives_the_same_numbers"):
        invariants.a_saved_model_gives_the_same_numbers(fitted, answers)
    for invariant in invariants.INVARIANTS:
        with step(invariant.__name__):
            invariant(fitted)
    return faults


def setting(text):
    name, _, value = text.partition("=")
    is_literal = value.isdigit() or value in ("None", "True", "False")
    return name, ast.literal_eval(value) if is_literal else value


def _run(case, quick):
    matplotlib.use("Agg")
    return case, faults_of(case, quick)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000, help="the number of seeds")
    parser.add_argument("--set", nargs="+", type=setting, default=[], metavar="FEATURE=VALUE")
    parser.add_argument("--quick", action="store_true", help="one figure or refit for each case")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()

    seeds, n_wrong = range(options.first, options.first + options.count), 0
    cases = [Case.draw(seed, **dict(options.set)) for seed in seeds]
    parallel = Parallel(options.jobs if len(cases) > 1 else 1, return_as="generator")
    for case, faults in parallel(delayed(_run)(case, options.quick) for case in cases):
        n_wrong += bool(faults)
        if faults:
            print(case)
        for fault in faults:
            details = fault.traceback if len(cases) == 1 else fault.message[:200]
            print(f"  {fault.step}: {details}", flush=True)
    print(f"{n_wrong} of {len(cases)} cases have faults")
    raise SystemExit(bool(n_wrong))


if __name__ == "__main__":
    main()
