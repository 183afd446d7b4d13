"""One model on one table: the rows that it can use, its fitted bases, and their blocks."""

import copy
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Self, TypeVar, cast

import numpy as np

from .._common.aliases import Array, RowValues
from .._frame.exposure import Rows
from .._frame.table import Table, listing
from .._solver import NumericalFailure, Options, Outcome, Solution, fit_blocks, with_sandwich
from .._terms import (
    MANY_ROWS,
    BasisTerm,
    Block,
    Estimates,
    FittedTerm,
    LagTerm,
    ProcessTerm,
    Sample,
    StrataBlock,
    Term,
    intercept_block,
    of_kind,
)
from . import risk_sets, row_faults, validation
from .outcome import link_sd, read_outcome, read_weight
from .specification import Specification, choose_terms, column_name, listed_terms

_MOST_EMPTY_FACTORS = 3  # that get a warning each; every site may have a weekday of its own

AnyTerm = TypeVar("AnyTerm", bound=Term)


class Design:
    """A model made ready for the solver. Its methods leave it as it is.

    Attributes
    ----------
    terms : list of Term
        The terms that were listed, and then the ``implied`` main effects.
    added : list of Term
        Those of them that ``adjust="auto"`` chose.
    lag_terms : list of LagTerm
        Those listed and the regressor's presets, in the order of their exposures' names.
    requests : list of Term
        All terms, the lag terms first. ``samples`` and ``fitted`` follow this order.
    rows : Rows
        The usable rows. ``outcome`` holds their y, weights and offset.
    left_out : dict
        How many other rows there are, by cause.
    n_people : int or None
        In a cohort whose people are named, how many have a complete row.
    blocks : dict
        What the solver fits, by label. The intercept comes first.
    paper : bool
        Whether the fit follows the paper, as with ``laml="paper"``.
    notes : list of str
        What the summary should say about the data and the terms.
    warnings : list of str
        Those of the notes that the user should also be warned of.
    """

    def __init__(
        self,
        table: Table,
        y: RowValues,
        sample_weight: RowValues,
        wanted: Specification,
    ) -> None:
        self.paper = wanted.raw_scale
        everything = Rows(table)
        outcome = read_outcome(y, table, wanted.family)
        weight = read_weight(sample_weight, table)

        # 1. List the terms.
        self.terms, presets, self._notes_on_terms = choose_terms(everything, outcome, wanted)
        self.lag_terms = [*presets, *(term for term in self.terms if isinstance(term, LagTerm))]
        self.lag_terms.sort(key=lambda term: term._name(everything))
        others = [term for term in self.terms if not isinstance(term, LagTerm)]
        self.requests: list[Term] = [*self.lag_terms, *others]

        # 2. Choose the rows. A term may change the likelihood, as strata do.
        self.offset = column_name(everything, wanted.offset, "offset")
        offset = np.zeros(len(table)) if self.offset is None else everything.numbers(self.offset)
        self._whole = whole = Outcome(outcome, weight, offset)
        self.left_out: dict[str, int] = {}
        complete = self._complete(everything, whole)
        self.family = wanted.family
        self.rows = rows = self._informative(complete, whole)
        self.n_people = risk_sets.n_people(complete) if self.family.follows_people else None
        self.outcome = Outcome(rows.take(outcome), _taken(rows, weight), _taken(rows, offset))
        validation.require_rows(rows, self.outcome.weight, self.left_out, needed=2)
        validation.check_requested_size(self.requests, rows)

        # 3. Record the distribution of each exposure over them.
        for column, exposure in rows.exposures.items():
            exposure = replace(exposure, of_people=self.family.follows_people)
            rows.exposures[column] = exposure.summarized(rows, self.outcome.weight)
            validation.check_exposure(rows.exposures[column], rows)

        # 4. Let each term learn its basis, and collect the blocks.
        self.outcome_sd = link_sd(self.outcome, self.family)
        self.samples = [
            Sample(
                rows, self.outcome.weight, name, self.paper, self.outcome_sd, self.family, outcome
            )
            for name in self._names()
        ]
        self.fitted = [
            term._learn(sample) for term, sample in zip(self.requests, self.samples, strict=True)
        ]
        self._term_blocks = [term.blocks(rows) for term in self.fitted]

        # 5. Put the model together, and check it as a whole.
        listed = self.terms if isinstance(wanted.terms, str) else listed_terms(wanted.terms)
        self.implied = self.terms[len(listed) :]
        self.added = list(wanted.added)
        self._assemble()

    def with_terms(self, changes: Mapping[Term, Term]) -> Self:
        """Return the design with some terms replaced by others that can use the same rows.

        Only those are learnt anew. The rows and the other terms' blocks are shared.
        """
        changes = {old: new for old, new in changes.items() if new != old}
        if not changes:
            return self

        def changed(terms: list[AnyTerm]) -> list[AnyTerm]:
            return [cast(AnyTerm, changes.get(term, term)) for term in terms]

        other = copy.copy(self)
        other.terms, other.added = changed(self.terms), changed(self.added)
        other.lag_terms, other.requests = changed(self.lag_terms), changed(self.requests)
        validation.check_requested_size(other.requests, self.rows)
        other.samples, other.fitted = list(self.samples), list(self.fitted)
        other._term_blocks = list(self._term_blocks)
        for k, name in enumerate(other._names()):
            if self.requests[k] in changes:
                other.samples[k] = self.samples[k]._replace(name=name)
                other.fitted[k] = other.requests[k]._learn(other.samples[k])
                other._term_blocks[k] = other.fitted[k].blocks(self.rows)
        other._assemble()
        return other

    def with_offset(self, added: Array) -> Self:
        """Return a copy in which each usable row has this much more offset."""
        other = copy.copy(self)
        other.outcome = replace(self.outcome, offset=self.outcome.offset + added)
        return other

    def noting(self, warnings: Sequence[str]) -> Self:
        """Return a copy with these warnings too."""
        other = copy.copy(self)
        other.notes, other.warnings = [*self.notes, *warnings], [*self.warnings, *warnings]
        return other

    def _assemble(self) -> None:
        validation.check_exposure_terms(self.fitted)
        self.blocks = _all_blocks(self._term_blocks, len(self.rows))
        self.warnings = list(self._slips(self._whole))
        self.notes = [*self._notes_on_terms, *self.warnings]

    def _slips(self, whole: Outcome) -> Iterator[str]:
        """Refuse a model that cannot be fitted, and yield warnings. ``whole`` has every row."""
        rows, terms, family, y = self.rows, self.fitted, self.family, self.outcome.y
        blocks, adjusted = list(self.blocks.values()), bool(self.added)
        validation.check_size(blocks, rows, self.outcome.weight, self.left_out, adjusted)
        row_faults.refuse_list_of_cases(rows, y)
        validation.check_outcome(y, family)
        strata = self.strata
        if family.follows_people:
            assert strata is not None
            for exposure in rows.exposures.values():
                risk_sets.refuse_shared_exposure(exposure, rows, strata)
            yield from risk_sets.suspicions(rows.everything, whole.y)
        elif strata is None:
            yield from row_faults.unmatched_referents(rows.everything, whole.y)
        self._without_events = row_faults.levels_without_events(terms, rows, y, family)
        yield from validation.suspicions(terms, family, rows, y, whole, self.offset)
        yield from row_faults.absent_zeros(rows, y, whole.y, family)
        yield from row_faults.repeated_times(terms, rows, y, self.outcome.offset, family)
        yield from row_faults.short_strata(strata, self.outcome, family)
        yield from list(self._without_events.values())[:_MOST_EMPTY_FACTORS]
        for term in terms:
            yield from term.warnings()

    def _complete(self, rows: Rows, outcome: Outcome) -> Rows:
        """Return the complete rows, and count the others under the first cause that applies."""
        read = [rows.exposures[column] for term in self.lag_terms for column in term._columns()]
        exposures = {exposure.name: exposure for exposure in read}
        causes = {f"incomplete history of {k}": e.incomplete(rows) for k, e in exposures.items()}
        causes["missing outcome"] = np.isnan(outcome.y)
        for term in self.requests:
            causes.update((f"missing {v.name}", v.missing(rows)) for v in term._variables(rows))
        causes["missing offset"] = np.isnan(outcome.offset)
        causes["zero weight"] = outcome.weight == 0
        return rows[self._leave_out(causes, len(rows))]

    def _informative(self, rows: Rows, outcome: Outcome) -> Rows:
        """Settle the family, and leave out rows that say nothing, as a stratum without events."""
        y, weight = rows.take(outcome.y), rows.take(outcome.weight)
        causes = {}
        for term in self.terms:
            self.family = term._family(rows, y, weight, self.family)
            causes.update(term._uninformative(rows, y, weight, self.family))
        return rows[self._leave_out(causes, len(rows))]

    def _leave_out(self, causes: dict[str, Array], n_rows: int) -> Array:
        """Return which rows no cause applies to, and add the others to ``left_out``."""
        usable = np.ones(n_rows, bool)
        for cause, lacking in causes.items():
            if count := int((lacking & usable).sum()):
                self.left_out[cause] = count
            usable &= ~lacking
        return usable

    def _names(self) -> list[str]:
        """Return a name for each term, as short as tells it from the others."""
        rows = self.rows
        names = [term._name(rows) for term in self.requests]
        for k, term in enumerate(self.lag_terms):
            if sum(other._name(rows) == term._name(rows) for other in self.lag_terms) > 1:
                first, last = term._window(rows.exposures[term._columns()[0]])
                names[k] += f", lags {first} to {last}"
        seen: Counter[str] = Counter()
        for k, request in enumerate(self.requests):
            seen[names[k]] += 1
            if seen[names[k]] > 1:
                names[k] = repr(request)
        return names

    @property
    def smoothing_names(self) -> list[str]:
        """Return a name for each penalty of the blocks, in order."""
        return [
            label + suffix
            for label, block in self.blocks.items()
            for suffix in _penalty_suffixes(block)
        ]

    @property
    def fixed_smoothing(self) -> dict[str, float]:
        """Return the lambdas that the terms' own settings fix, by name."""
        fixed: dict[str, float] = {}
        for request, term, sample in zip(self.requests, self.fitted, self.samples, strict=True):
            fixed |= request._fixed_smoothing(term, sample)
        return fixed

    def without(self, requests: Collection[LagTerm]) -> Self:
        """Return a copy that has the same rows, but not these lag terms."""
        other, kept = copy.copy(self), [each not in requests for each in self.requests]
        other.terms = [term for term in self.terms if term not in requests]
        other.lag_terms = [term for term in self.lag_terms if term not in requests]
        other.requests = list(compress(self.requests, kept))
        other.samples = list(compress(self.samples, kept))
        other.fitted = list(compress(self.fitted, kept))
        other._term_blocks = list(compress(self._term_blocks, kept))
        other.blocks = _all_blocks(other._term_blocks, len(self.rows))
        return other

    @property
    def strata(self) -> Array | None:
        """Return the code of each usable row's stratum, if the model has strata."""
        return next((block.index for block in of_kind(StrataBlock, self.blocks.values())), None)

    @property
    def keys(self) -> Array:
        """Return each usable row's series and step: those of the process, if there is one."""
        if self.family.follows_people:
            return risk_sets.cluster_keys(self.rows)
        process = next((term for term in self.fitted if isinstance(term, ProcessTerm)), None)
        return self.rows.keys if process is None else process.keys(self.rows)

    def solver_arguments(
        self, fixed: Array, options: Options, without: Collection[str] = ()
    ) -> dict[str, Any]:
        """Return all that the solver takes but the outcome, leaving out the blocks ``without``."""
        kept = [label not in without for label, b in self.blocks.items() for _ in b.penalties]
        return {
            "blocks": [block for label, block in self.blocks.items() if label not in without],
            "family": self.family,
            "fixed": fixed[[*kept, True]],  # the last is theta
            "options": options,
            "paper": self.paper,
        }

    def solve(self, fixed: Array, options: Options) -> Solution:
        """Fit the model. ``fixed`` has the log of each λ and of theta, or NaN to estimate it."""
        try:
            return fit_blocks(outcome=self.outcome, **self.solver_arguments(fixed, options))
        except NumericalFailure:
            hint = 'Use laml="stable".' if self.paper else "Check y for extreme values."
            if self.offset is not None:
                hint += " The offset must be on the link scale: the log of a population."
            raise ValueError(
                f"The likelihood could not be evaluated at any start. {hint}"
            ) from None

    def with_sandwich(self, solution: Solution) -> Solution:
        """Return the solution with its robust covariance."""
        return with_sandwich(solution, list(self.blocks.values()), self.keys)

    def cautions(self, solution: Solution, robust: bool) -> list[str]:
        """Return the warnings that depend on the solution, or on its being ``robust``."""
        has_process = any(isinstance(term, ProcessTerm) for term in self.fitted)
        lost_time = row_faults.lost_time(self.rows) if robust and not has_process else []
        runs = zip(self.blocks, solution.slices, strict=True)
        aliased = [label for label, run in runs if solution.aliased[run].any()]
        return [*lost_time, *self._undetermined(aliased)]

    def _undetermined(self, labels: list[str]) -> Iterator[str]:
        """Yield a warning of blocks that the data do not determine, blaming only the user's."""
        pairs = zip(self.requests, self.fitted, strict=True)
        automatic = _labels(term for asked, term in pairs if asked in self.added + self.implied)
        own = [label for label in labels if label not in automatic]
        if self._without_events:
            # That warning has been given. A first level without events takes intercepts with it.
            intercepts = [
                term._name(self.rows) for term in self.terms if term._intercepts(self.rows)
            ]
            explained = {"intercept", *intercepts, *self._without_events}
            labels = own = [label for label in own if label not in explained]
        if not labels:
            return
        if len(own) < len(labels) and set(own) <= {"intercept"}:
            remedy = (
                "They were added for you, and cannot all be fitted to a series or level that is "
                "very short or lacks some weekdays. No lag term is among them; to be rid of this, "
                "leave out that series, or list the terms with adjust=None."
            )
        elif len(own) < len(labels):
            theirs = listing([label for label in labels if label in automatic])
            labels = own
            remedy = f"Remove it, since what was added for you holds its effect already: {theirs}."
        else:
            remedy = "Remove a term or merge levels."
        yield (
            f"The data do not determine {listing(labels)}: the terms are collinear, or a level has "
            f"no events. Fitted means are sound, but not these terms' own effects. {remedy}"
        )

    def solved_terms(self, solution: Solution) -> list[FittedTerm]:
        """Return the fitted terms as they are at this solution."""
        runs = zip(self.blocks, solution.slices, strict=True)
        owners = [label for label, block in self.blocks.items() for _ in block.penalties]
        estimates = Estimates(
            coef=solution.coef,
            spans={label: (int(run.start), int(run.stop)) for label, run in runs},
            precisions={
                label: own for label, (_, own) in zip(owners, solution.precisions, strict=True)
            },
            process=solution.process,
            strata=solution.strata,
        )
        return [t.solved(estimates, s) for t, s in zip(self.fitted, self.samples, strict=True)]


def _labels(terms: Iterable[FittedTerm]) -> set[str]:
    """Return the labels of these terms' blocks of coefficients."""
    return {
        label
        for term in terms
        if isinstance(term, BasisTerm)
        for level in range(term.n_levels)
        for label in term.labels(level)
    }


def _all_blocks(term_blocks: list[dict[str, Block]], n_rows: int) -> dict[str, Block]:
    """Return the intercept and the terms' blocks, by label."""
    blocks: dict[str, Block] = {"intercept": intercept_block(n_rows)}
    blocks["intercept"].role = "intercept"
    for own in term_blocks:
        for label, block in own.items():
            # A factor with a single level has no coefficient, and is dropped. Strata and a process
            # have none either, but the solver needs them.
            if block.size or block.role == "nuisance":
                blocks[label] = block
    return blocks


def _penalty_suffixes(block: Block) -> list[str]:
    """Return what follows a block's label in the name of each of its penalties."""
    if len(block.penalties) < 2:
        return [""] * len(block.penalties)
    return [f":{name}" for name in block.penalty_names or ("first", "second")]


def _taken(rows: Rows, values: Array) -> Array:
    """Return the rows' values; for many rows, a constant takes no memory."""
    if len(rows) >= MANY_ROWS and (values == values[0]).all():
        return np.broadcast_to(values[0], len(rows))
    return rows.take(values)
