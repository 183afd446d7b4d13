"""Run one stage at every site: in parallel, resumably, and whatever happens at any one."""

import base64
import pickle
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

import pandas as pd

from ..._common.aliases import Array, Label
from ..._common.progress import in_parallel
from ..._common.threads import serial_blas
from ..._saving.checkpoint import Checkpoint
from ..._saving.fingerprint import fingerprint
from ..._saving.state import decode, encode
from .site_models import SiteRows
from .site_refits import SiteForms
from .site_warnings import Notes, collected_warnings

T = TypeVar("T")
_Arguments: TypeAlias = tuple[object, ...]

# A study of up to this many rows keeps each site's design from stage to stage. That takes about a
# kilobyte a row at 21 lags.
_MOST_KEPT_ROWS = 200_000


@dataclass
class _Attempt(Generic[T]):
    """How the work went at one site. Either it has a ``result``, or ``failure`` says why not."""

    site: Label
    notes: Notes
    result: T | None = None
    failure: str = ""


def _attempt(site: Label, work: Callable[..., T], *arguments: object) -> _Attempt[T]:
    with collected_warnings() as notes, serial_blas():
        try:
            return _Attempt(site, notes, result=work(*arguments))
        except Exception as error:
            return _Attempt(site, notes, failure=f"{type(error).__name__}: {error}")


@dataclass
class _LazyJobs:
    """Jobs that are made only as workers ask for them, so that the rows are not held twice."""

    sites: list[Label]
    job: Callable[[Label], _Arguments]

    def __len__(self) -> int:
        return len(self.sites)

    def __iter__(self) -> Iterator[_Arguments]:
        return map(self.job, self.sites)

    def __contains__(self, job: object) -> bool:
        return any(job == each for each in self)


@dataclass
class SiteJobs:
    """The rows of all sites, with each site's ``positions`` among them, and how to run work.

    ``failures`` says why a site's latest stage failed. ``notes`` has its warnings of all stages.
    """

    X: pd.DataFrame
    y: pd.Series
    weight: Array | None
    positions: dict[Label, Array]
    n_jobs: int | None
    progress: bool
    checkpoint: Checkpoint | None
    failures: dict[Label, str] = field(default_factory=dict)
    notes: dict[Label, Notes] = field(default_factory=dict)
    _kept: dict[Label, SiteRows] = field(default_factory=dict)

    def run(
        self, label: str, work: Callable[..., T], arguments: Mapping[Label, _Arguments]
    ) -> dict[Label, T]:
        """Return ``work(rows, *arguments[site])`` for the sites where it succeeds, in order.

        ``label`` names the stage. A checkpoint tells the results of one site and stage apart by
        the last of their arguments.
        """
        # 1. Take what an earlier run has finished.
        keys: dict[Label, str] = {}
        attempts: dict[Label, _Attempt[T]] = {}
        if self.checkpoint is not None:
            saved = self.checkpoint.load()
            for site, own in arguments.items():
                keys[site] = f"{label} {site!r} {fingerprint(_as_key(own[-1]))}"
                if keys[site] in saved:
                    attempts[site] = _unpacked(site, saved[keys[site]])

        # 2. Run the rest, and save each success as it arrives.
        def job(site: Label) -> _Arguments:
            return (site, work, self.rows_of(site), *arguments[site])

        jobs = _LazyJobs([site for site in arguments if site not in attempts], job)
        with collected_warnings():  # held throughout, for workers that are threads
            for attempt in in_parallel(_attempt, jobs, self.n_jobs, label, self.progress):
                attempts[attempt.site] = attempt
                if self.checkpoint is not None and attempt.result is not None:
                    self.checkpoint.save(keys[attempt.site], _packed(attempt))

        # 3. Go through the sites in their given order, so that nothing depends on the workers.
        results = {}
        for site in arguments:
            attempt = attempts[site]
            self.notes.setdefault(site, []).extend(attempt.notes)
            self.failures.pop(site, None)  # an earlier stage was only a start for this one
            if attempt.result is None:
                self.failures[site] = attempt.failure
            else:
                results[site] = attempt.result
        return results

    def rows_of(self, site: Label) -> SiteRows:
        if site in self._kept:
            return self._kept[site]
        own = self.positions[site]
        weight = None if self.weight is None else self.weight[own]
        rows = SiteRows(self.X.iloc[own], self.y.iloc[own], weight)
        if len(self.X) <= _MOST_KEPT_ROWS:
            self._kept[site] = rows
        return rows


def _as_key(argument: object) -> object:
    """Return an argument as checkpoints of every release know it: `SiteForms` by their forms."""
    if not isinstance(argument, list):
        return argument
    if not isinstance(argument[0], SiteForms):
        return list(map(_as_key, argument))
    forms = [encode(form) for each in argument for form in each.forms]
    return [{k: v for k, v in form.items() if k != "n_leads" or v} for form in forms]


def _packed(attempt: _Attempt[T]) -> str:
    """Return a success as text, which a checkpoint's line of JSON can hold."""
    pickled = pickle.dumps(encode((attempt.result, attempt.notes)))
    return base64.b64encode(zlib.compress(pickled, level=zlib.Z_BEST_SPEED)).decode()


def _unpacked(site: Label, text: str) -> _Attempt[T]:
    result, notes = decode(pickle.loads(zlib.decompress(base64.b64decode(text))))
    return _Attempt(site, notes, result)
