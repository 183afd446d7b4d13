"""Run one stage at every site: in parallel, resumably, and whatever happens at any one."""

import base64
import pickle
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..._checkpoint import Checkpoint
from ..._fingerprint import fingerprint
from ..._progress import in_parallel
from ..._state import decode, encode
from ..._threads import serial_blas
from ..._typing import Array
from .site_fits import SiteRows
from .site_warnings import Notes, collected_warnings


def _attempt(site: Any, work: Callable[..., Any], *arguments: Any) -> tuple[Any, Any, Notes]:
    """Return the site, its result or else the reason for its failure, and its warnings."""
    with collected_warnings() as notes, serial_blas():
        try:
            return site, work(*arguments), notes
        except Exception as error:
            return site, f"{type(error).__name__}: {error}", notes


@dataclass
class _Lazy:
    """Jobs that are made only as workers ask for them, so that the rows are not held twice."""

    sites: list[Any]
    job: Callable[[Any], tuple[Any, ...]]

    def __len__(self) -> int:
        return len(self.sites)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return map(self.job, self.sites)

    def __contains__(self, job: object) -> bool:
        return any(job == each for each in self)


@dataclass
class SiteJobs:
    """The rows of all sites, with each site's ``positions`` among them."""

    X: pd.DataFrame
    y: pd.Series
    weight: Array | None
    positions: dict[Any, Array]
    n_jobs: int | None
    progress: bool
    checkpoint: Checkpoint | None
    failures: dict[Any, str] = field(default_factory=dict)
    notes: dict[Any, Notes] = field(default_factory=dict)

    def run(
        self, label: str, work: Callable[..., Any], arguments: Mapping[Any, tuple[Any, ...]]
    ) -> dict[Any, Any]:
        """Return ``work(rows, *arguments[site])`` for the sites where it succeeds, in order.

        A checkpoint tells the results of one site and stage apart by their last argument.
        """
        keys, done = {}, {}
        if self.checkpoint is not None:
            saved = self.checkpoint.load()
            keys = {s: f"{label} {s!r} {fingerprint(encode(a[-1]))}" for s, a in arguments.items()}
            done = {site: _unpacked(saved[key]) for site, key in keys.items() if key in saved}

        def job(site: Any) -> tuple[Any, ...]:
            own = self.positions[site]
            weight = None if self.weight is None else self.weight[own]
            return (
                site,
                work,
                SiteRows(self.X.iloc[own], self.y.iloc[own], weight),
                *arguments[site],
            )

        jobs = _Lazy([site for site in arguments if site not in done], job)
        with collected_warnings():  # held throughout, for workers that are threads
            for site, result, notes in in_parallel(
                _attempt, jobs, self.n_jobs, label, self.progress
            ):
                done[site] = result, notes
                if self.checkpoint is not None and not isinstance(result, str):
                    self.checkpoint.save(keys[site], _packed(done[site]))
        for site in arguments:
            result, notes = done[site]
            self.notes.setdefault(site, []).extend(notes)
            self.failures.pop(site, None)  # an earlier stage was only a start for this one
            if isinstance(result, str):
                self.failures[site] = result
        return {site: done[site][0] for site in arguments if site not in self.failures}


def _packed(value: Any) -> str:
    return base64.b64encode(zlib.compress(pickle.dumps(encode(value)), 1)).decode()


def _unpacked(text: str) -> Any:
    return decode(pickle.loads(zlib.decompress(base64.b64decode(text))))
