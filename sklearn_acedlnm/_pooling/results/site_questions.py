"""Puts one question about rows to many sites, each with its own BLUP."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from ..._common.aliases import Label
from ..._common.progress import in_parallel
from ..._common.threads import serial_blas
from ..._results.fitted import Results
from ..first_stage import Notes, collected_warnings, grouped_notes, pass_on
from .protocol import Study

T = TypeVar("T")


@dataclass
class SiteQuestions:
    """The sites, and what gives each one's results with the arguments of a question."""

    sites: list[Label]
    prepared: Callable[[Label], tuple[Results, dict[str, Any]]]
    n_jobs: int | None
    progress: bool
    study: Study

    def answers(self, question: Callable[..., T], **more: Any) -> Iterator[tuple[Label, T]]:
        """Yield each site's answer as it comes, and then raise each kind of warning once."""
        jobs, notes = _Jobs(self, question, more), {}
        for site, answer, own in in_parallel(_ask, jobs, self.n_jobs, "Sites", self.progress):
            notes[site] = own
            yield site, answer
        pass_on(grouped_notes({site: notes[site] for site in self.sites}, len(self.sites)))


@dataclass
class _Jobs(Collection[tuple[object, ...]]):
    """The arguments of `_ask`. A site's rows are only copied when its turn comes."""

    questions: SiteQuestions
    question: Callable[..., object]
    more: dict[str, Any]

    def __len__(self) -> int:
        return len(self.questions.sites)

    def __iter__(self) -> Iterator[tuple[object, ...]]:
        for site in self.questions.sites:
            results, arguments = self.questions.prepared(site)
            yield site, self.question, results, arguments | self.more

    def __contains__(self, job: object) -> bool:
        return any(job == each for each in self)


def _ask(
    site: Label, question: Callable[..., T], results: Results, arguments: dict[str, Any]
) -> tuple[Label, T, Notes]:
    with serial_blas(), collected_warnings() as notes:
        try:
            return site, question(results, **arguments), notes
        except ValueError as error:
            raise ValueError(f"At the site {site!r}: {error}") from error
