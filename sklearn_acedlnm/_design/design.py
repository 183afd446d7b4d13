"""One model on one table: the rows that it can use, its fitted bases, and their blocks."""

import copy
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from .._frame.exposure import Rows
from .._frame.table import Table, listing
from .._solver import NumericalFailure, Options, Outcome, Solution, fit_blocks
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
)
from .._typing import Array, RowValues
from .._warn import warn
from . import risk_sets, row_faults, validation
from .outcome import link_sd, read_outcome, read_weight
from .recording import record_solution
from .specification import Specification, choose_terms, column_name, listed_terms

_MOST_NAMES_SHOWN = 30  # of penalties in a message: many, since the user must copy them
_MOST_EMPTY_FACTORS = 3  # that get a warning each; every site may have a weekday of its own


class Design:
    """A model made ready for the solver. With ``quiet``, warnings go only to ``notes``.

    Attributes
    ----------
    terms : list of Term
        The terms that were listed, and the main effects that they imply.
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
    """

    def __init__(
        self,
        table: Table,
        y: RowValues,
        sample_weight: RowValues,
        wanted: Specification,
        quiet: bool = False,
    ) -> None:
        self.quiet = quiet
        self.paper = wanted.raw_scale
        everything = Rows(table)
        outcome = read_outcome(y, table, wanted.family)
        weight = read_weight(sample_weight, table)

        # 1. List the terms.
        self.terms, presets, self.notes = choose_terms(everything, outcome, wanted)
        self.lag_terms = [*presets, *(term for term in self.terms if isinstance(term, LagTerm))]
        self.lag_terms.sort(key=lambda term: term._name(everything))
        others = [term for term in self.terms if not isinstance(term, LagTerm)]
        self.requests: list[Term] = [*self.lag_terms, *others]

        # 2. Choose the rows. A term may change the likelihood, as strata do.
        self.offset = column_name(everything, wanted.offset, "offset")
        offset = np.zeros(len(table)) if self.offset is None else everything.numbers(self.offset)
        whole = Outcome(outcome, weight, offset)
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
        validation.check_exposure_terms(self.fitted)
        self.blocks = _blocks_of(self.fitted, rows)

        # 5. Check the model as a whole.
        listed = self.terms if isinstance(wanted.terms, str) else listed_terms(wanted.terms)
        self._implied = self.terms[len(listed) :]
        self.added = list(wanted.added)
        self._check(whole)

    def _check(self, whole: Outcome) -> None:
        """Refuse a model that cannot be fitted, and warn of slips. ``whole`` has every row."""
        rows, terms, family, y = self.rows, self.fitted, self.family, self.outcome.y
        blocks, adjusted = list(self.blocks.values()), bool(self.added)
        validation.check_size(blocks, rows, self.outcome.weight, self.left_out, adjusted)
        row_faults.refuse_list_of_cases(rows, y)
        validation.check_outcome(y, family)
        strata = next((block.index for block in blocks if isinstance(block, StrataBlock)), None)
        if family.follows_people:
            assert strata is not None
            for exposure in rows.exposures.values():
                risk_sets.refuse_shared_exposure(exposure, rows, strata)
            for note in risk_sets.suspicions(rows.everything, whole.y):
                self.warn(note)
        elif strata is None:
            for note in row_faults.unmatched_referents(rows.everything, whole.y):
                self.warn(note)
        self._without_events = row_faults.levels_without_events(terms, rows, y, family)
        for note in (
            *validation.suspicions(terms, family, rows, y, whole, self.offset),
            *row_faults.absent_zeros(rows, y, whole.y, family),
            *row_faults.repeated_times(terms, rows, y, self.outcome.offset, family),
            *row_faults.short_strata(strata, self.outcome, family),
            *list(self._without_events.values())[:_MOST_EMPTY_FACTORS],
        ):
            self.warn(note)

    def _complete(self, rows: Rows, outcome: Outcome) -> Rows:
        """Return the complete rows, and count the others under the first cause that applies."""
        exposures = {term._name(rows): rows.exposures[term.column] for term in self.lag_terms}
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
                first, last = term._window(rows.exposures[term.column])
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

    def without(self, requests: Collection[LagTerm]) -> Self:
        """Return a quiet copy that has the same rows, but not these lag terms."""
        other, kept = copy.copy(self), [each not in requests for each in self.requests]
        other.quiet, other.notes = True, list(self.notes)
        other.terms = [term for term in self.terms if term not in requests]
        other.lag_terms = [term for term in self.lag_terms if term not in requests]
        other.requests = list(compress(self.requests, kept))
        other.samples = list(compress(self.samples, kept))
        other.fitted = list(compress(self.fitted, kept))
        gone = _labels(term for term, stays in zip(self.fitted, kept, strict=True) if not stays)
        other.blocks = {label: block for label, block in self.blocks.items() if label not in gone}
        return other

    @property
    def keys(self) -> Array:
        """Return each usable row's series and step: those of the process, if there is one."""
        if self.family.follows_people:
            return risk_sets.cluster_keys(self.rows)
        process = next((term for term in self.fitted if isinstance(term, ProcessTerm)), None)
        return self.rows.keys if process is None else process.keys(self.rows)

    def warn(self, message: str) -> None:
        """Warn now unless ``quiet``, and again in the summary."""
        self.notes.append(message)
        if not self.quiet:
            warn(message)

    def fixed_parameters(self, smoothing: Any, theta: float | None) -> Array:
        """Return the log of each λ and then of theta, with NaN for those to be estimated.

        ``smoothing`` is as the user gave it: None, a number, a mapping by name, or a sequence.
        """
        names = self.smoothing_names
        if smoothing is None:
            smoothing = {}
        elif isinstance(smoothing, numbers.Real):
            smoothing = dict.fromkeys(names, smoothing)
        elif not isinstance(smoothing, Mapping | pd.Series):
            if np.shape(smoothing) != (len(names),):
                raise ValueError(
                    "smoothing must be a number, a dict, or one number for each of "
                    f"{listing(names, _MOST_NAMES_SHOWN)}; got {smoothing!r}."
                )
            smoothing = dict(zip(names, smoothing, strict=True))
        for name, value in smoothing.items():
            if name not in names:
                raise ValueError(
                    f"smoothing names {name!r}; the penalties are "
                    f"{listing(names, _MOST_NAMES_SHOWN)}."
                )
            if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
                raise ValueError(
                    f"smoothing for {name!r} must be positive and finite; got {value!r}."
                )
        return np.log([*(smoothing.get(name, np.nan) for name in names), theta or np.nan])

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

    def solve(self, fixed: Array, options: Options, robust: bool) -> Solution:
        """Fit the model; with ``robust``, compute the sandwich too."""
        keys = self.keys if robust else None
        if robust and not any(isinstance(term, ProcessTerm) for term in self.fitted):
            for note in row_faults.lost_time(self.rows):
                self.warn(note)
        arguments = self.solver_arguments(fixed, options)
        try:
            solution = fit_blocks(outcome=self.outcome, sandwich_keys=keys, **arguments)
        except NumericalFailure:
            hint = 'Use laml="stable".' if self.paper else "Check y for extreme values."
            if self.offset is not None:
                hint += " The offset must be on the link scale: the log of a population."
            raise ValueError(
                f"The likelihood could not be evaluated at any start. {hint}"
            ) from None
        runs = zip(self.blocks, solution.slices, strict=True)
        self._warn_if_aliased([label for label, run in runs if solution.aliased[run].any()])
        record_solution(self, solution)
        return solution

    def _warn_if_aliased(self, labels: list[str]) -> None:
        """Warn of blocks that the data do not determine, blaming only the user's own terms."""
        pairs = zip(self.requests, self.fitted, strict=True)
        automatic = _labels(term for asked, term in pairs if asked in self.added + self._implied)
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
        self.warn(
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


def _blocks_of(terms: list[FittedTerm], rows: Rows) -> dict[str, Block]:
    """Return the intercept and the terms' blocks, by label."""
    blocks: dict[str, Block] = {"intercept": intercept_block(len(rows))}
    blocks["intercept"].role = "intercept"
    for term in terms:
        for label, block in term.blocks(rows).items():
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
