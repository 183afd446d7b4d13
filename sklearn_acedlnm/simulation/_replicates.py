"""One replicate of a study, and the proof that saved replicates belong to it."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._checkpoint import Checkpoint
from .._estimators.lag_model import LagModel
from .._fingerprint import fingerprint, fingerprint_with_surroundings
from .._pipelines import final_step
from .._threads import serial_blas
from ..exceptions import ModelCheckWarning
from ._generators import SimulatedData

Records = list[dict[str, Any]]
KEYS = ["replicate", "model", "target", "converged", "failure"]
ORIGIN = "_origin"  # in a saved replicate's first record: digests of what produced it
_MOST_REFITS = 10


def without_check_warnings() -> AbstractContextManager[Any]:
    """Silence failed model checks, which some replicates meet by chance."""
    return warnings.catch_warnings(action="ignore", category=ModelCheckWarning)


def _fit_and_score(model: Any, data: Any, scorer: Callable[..., Any]) -> Iterator[dict[str, Any]]:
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
    tables = [
        pd.DataFrame(records).drop(columns=[*KEYS, ORIGIN], errors="ignore")
        for records in (saved, fresh)
    ]
    if tables[0].shape != tables[1].shape:
        return 0.0
    old, new = (table.to_numpy(float) for table in tables)
    known = ~(np.isnan(old) & np.isnan(new))
    return np.isclose(old, new, tolerance, 1e-12)[known].mean() if known.any() else 1.0


@dataclass
class Study:
    """What a replicate depends on. ``digests`` is filled only for a checkpoint."""

    generator: Callable[..., Any]
    models: dict[str, Any]
    scorer: Callable[..., Any]
    seed: int
    digests: dict[str, str] | None = None

    def generate(self, number: int) -> Any:
        state = np.random.SeedSequence(self.seed, spawn_key=(number,)).generate_state(1)[0]
        return self.generator(random_state=int(state))

    def replicate(self, number: int) -> tuple[int, Records]:
        records: Records = []
        # One BLAS thread everywhere makes the results the same to the last bit on any backend.
        with serial_blas(), without_check_warnings():
            data = self.generate(number)
            origin = self.digests and {**self.digests, "data": fingerprint(data)}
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
        fitting = {"estimators": list(self.models.items()), "scorer": self.scorer}
        self.digests = {
            "generator": fingerprint_with_surroundings(self.generator),
            "fitting": fingerprint_with_surroundings(fitting),
        }
        identity = {**fitting, "random_state": self.seed}
        return Checkpoint(folder, identity, format_1={"generator": self.generator})

    def resume(self, store: Checkpoint, n_replicates: int) -> dict[int, Records]:
        """Return the replicates that need not be run again, or refuse those of another study."""
        saved = {
            n: rows for n, rows in sorted(store.load().items()) if not _ran_out_of_memory(rows)
        }
        origins = {n: rows[0][ORIGIN] for n, rows in saved.items() if rows[0].get(ORIGIN)}

        def changed(part: str) -> list[int]:
            now = (self.digests or {})[part]
            return [n for n in origins if origins[n][part] != now and n < n_replicates]

        # A generator may read what no digest shows, such as a file, so one is always compared.
        for number in changed("generator") or list(origins)[:1]:
            with serial_blas():
                if fingerprint(self.generate(number)) != origins[number]["data"]:
                    raise store.another_study(
                        f"generator: replicate {number} now gets other data (a generator must "
                        "draw all its randomness from random_state)"
                    )
        for number in changed("fitting")[:_MOST_REFITS]:
            fresh = self.replicate(number)[1]
            if not _ran_out_of_memory(fresh) and _agreement(saved[number], fresh, 1e-6) < 1:
                raise store.another_study("settings of the estimators or the scorer")
        # Format 1 recorded neither data nor global variables. Where any are read, only the
        # results can tell, and loosely, since another release computed them.
        parts = [self.generator, self.models, self.scorer]
        unproven = [number for number in saved if number not in origins][:1]
        if unproven and fingerprint_with_surroundings(parts) != fingerprint(parts):
            fresh = self.replicate(unproven[0])[1]
            if _agreement(saved[unproven[0]], fresh, 0.02) < 0.5:
                raise store.another_study("results from its generator, estimators or scorer")
        return saved
