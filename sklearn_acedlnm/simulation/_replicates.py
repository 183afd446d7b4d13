"""One replicate of a study, and the proof that saved replicates belong to it."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from .._common.aliases import TableLike
from .._common.threads import serial_blas
from .._estimators import LagModel
from .._saving.checkpoint import Checkpoint
from .._saving.fingerprint import fingerprint, fingerprint_with_surroundings, has_fingerprint
from .._transformers.pipelines import final_step
from ..exceptions import ModelCheckWarning
from ._generators import SimulatedData


class DataSet(Protocol):
    """What a generator returns: `SimulatedData`, or the user's own object with these."""

    @property
    def X(self) -> TableLike: ...

    @property
    def y(self) -> ArrayLike: ...


# Takes the keyword ``random_state``.
DataGenerator = Callable[..., DataSet]
# Takes a fitted model and its data, and returns the measures of each target.
Scorer = Callable[..., Mapping[str, Mapping[str, float]]]
# A replicate's rows of the results, as JSON holds them: one for each model and target.
Records = list[dict[str, Any]]

KEYS = ["replicate", "model", "target", "converged", "failure"]  # the columns that are no measures
ORIGIN = "_origin"  # in a saved replicate's first record: digests of what produced it

# Comparing saved replicates with fresh ones.
_MOST_REFITS = 10  # more would show a change more surely, and make resuming slower
_SAME_RELEASE_TOLERANCE = 1e-6  # relative; every measure must agree to this
_OTHER_RELEASE_TOLERANCE = 0.02  # relative; looser, since another release computed the saved ones,
_OTHER_RELEASE_AGREEMENT = 0.5  # and only this share of the measures must agree
_ZERO = 1e-12  # an absolute tolerance, for measures that are zero but for rounding


def without_check_warnings() -> AbstractContextManager[object]:
    """Silence failed model checks, which some replicates meet by chance."""
    return warnings.catch_warnings(action="ignore", category=ModelCheckWarning)


def _fit_and_score(
    model: BaseEstimator | None, data: DataSet, scorer: Scorer
) -> Iterator[dict[str, object]]:
    """Yield a record for each target. If the scorer has none, one record still shows the fit."""
    if isinstance(data, SimulatedData) and not isinstance(model, Pipeline | LagModel):
        model = data.pipeline(model)
    fitted = clone(model).fit(data.X, data.y)
    converged = bool(getattr(final_step(fitted)[0], "converged_", True))
    for target, measures in (scorer(fitted, data) or {"none": {}}).items():
        if set(measures) & set(KEYS):
            raise ValueError(f"The scorer's measures may not be named any of {KEYS}.")
        numbers = {name: float(value) for name, value in measures.items()}
        yield {"target": str(target), "converged": converged, **numbers}


def _ran_out_of_memory(records: Records) -> bool:
    return any("MemoryError" in row.get("failure", "").partition(":")[0] for row in records)


def _agreement(saved: Records, fresh: Records, tolerance: float) -> float:
    """Return the share of the measures in which two runs of a replicate agree."""
    old, new = (
        pd.DataFrame(records).drop(columns=[*KEYS, ORIGIN], errors="ignore")
        for records in (saved, fresh)
    )
    if old.shape != new.shape:
        return 0.0
    before, after = old.to_numpy(float), new.to_numpy(float)
    known = ~(np.isnan(before) & np.isnan(after))
    if not known.any():
        return 1.0
    return np.isclose(before, after, rtol=tolerance, atol=_ZERO)[known].mean()


@dataclass
class SimulationPlan:
    """What a replicate depends on. ``digests`` is filled only for a checkpoint."""

    generator: DataGenerator
    models: dict[str, BaseEstimator | None]  # None takes the data's default pipeline
    scorer: Scorer
    seed: int
    digests: dict[str, str] | None = None

    def generate(self, number: int) -> DataSet:
        """Return the data of a replicate, whose seed depends on nothing but its number."""
        state = np.random.SeedSequence(self.seed, spawn_key=(number,)).generate_state(1)[0]
        return self.generator(random_state=int(state))

    def replicate(self, number: int) -> tuple[int, Records]:
        """Fit and score every model on one data set. A fit that raises is recorded as failed."""
        records: Records = []
        # One BLAS thread everywhere makes the results the same to the last bit on any backend.
        with serial_blas(), without_check_warnings():
            data = self.generate(number)
            origin = {**self.digests, "data": fingerprint(data)} if self.digests else None
            for name, model in self.models.items():
                try:
                    rows = list(_fit_and_score(model, data, self.scorer))
                except Exception as error:
                    kind = MemoryError if isinstance(error, MemoryError) else type(error)
                    rows = [{"converged": False, "failure": f"{kind.__name__}: {error}"}]
                records += [{"replicate": number, "model": name, **row} for row in rows]
        records[0][ORIGIN] = origin
        return number, records

    def open(self, folder: str | os.PathLike[str]) -> Checkpoint:
        """Open or start a checkpoint, and from now on record the origin of each replicate."""
        fitting = {"estimators": list(self.models.items()), "scorer": self.scorer}
        self.digests = {
            "generator": fingerprint_with_surroundings(self.generator),
            "fitting": fingerprint_with_surroundings(fitting),
        }
        identity = {**fitting, "random_state": self.seed}
        return Checkpoint(folder, identity, format_1={"generator": self.generator})

    def resume(self, store: Checkpoint, n_replicates: int) -> dict[int, Records]:
        """Return the replicates that need not be run again, or refuse those of another study.

        A digest that covers global variables can change for harmless reasons. So a changed one
        does not refuse a folder: it only says which replicates to compute again and compare.
        """
        saved = {
            n: rows for n, rows in sorted(store.load().items()) if not _ran_out_of_memory(rows)
        }
        origins = {n: rows[0][ORIGIN] for n, rows in saved.items() if rows[0].get(ORIGIN)}

        def changed(part: str) -> list[int]:
            assert self.digests is not None
            now = self.digests[part]
            return [n for n in origins if origins[n][part] != now and n < n_replicates]

        # 1. The data must be the same. A generator may read what no digest shows, such as a file,
        #    so one data set is always compared.
        for number in changed("generator") or list(origins)[:1]:
            with serial_blas():
                if not has_fingerprint(self.generate(number), origins[number]["data"]):
                    raise store.another_study(
                        f"generator: replicate {number} now gets other data (a generator must "
                        "draw all its randomness from random_state)"
                    )

        # 2. If the models or the scorer may have changed, the scores must be the same.
        for number in changed("fitting")[:_MOST_REFITS]:
            _, fresh = self.replicate(number)
            if _ran_out_of_memory(fresh):
                continue
            if _agreement(saved[number], fresh, _SAME_RELEASE_TOLERANCE) < 1:
                raise store.another_study("settings of the estimators or the scorer")

        # 3. Format 1 recorded neither data nor global variables. Where any are read, only the
        #    scores can tell.
        parts = [self.generator, self.models, self.scorer]
        unproven = [number for number in saved if number not in origins]
        if unproven and fingerprint_with_surroundings(parts) != fingerprint(parts):
            number, fresh = self.replicate(unproven[0])
            agreement = _agreement(saved[number], fresh, _OTHER_RELEASE_TOLERANCE)
            if agreement < _OTHER_RELEASE_AGREEMENT:
                raise store.another_study("results from its generator, estimators or scorer")
        return saved
