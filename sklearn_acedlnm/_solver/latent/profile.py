"""The likelihood with latent states profiled out: an AR(1) process, or the strata's intercepts.

At given coefficients the states have a concave log posterior with a tridiagonal Hessian, so they
are maximized out in linear time. The rest of the solver then sees only the coefficients, whose
Hessian is a Schur complement (Kristensen and others 2016; Wood 2017, section 6.2).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._families import CONDITIONAL, Family
from ..._terms import Block, ProcessBlock, StrataBlock
from ..._typing import Array
from ..algebra import Arrow
from ..kernels import distinct
from ..likelihood import (
    CHUNK_ROWS,
    Expansion,
    Likelihood,
    Moments,
    Outcome,
    Point,
    RowState,
    Sensitivities,
    latent_block,
)
from . import kalman
from .kalman import KalmanFactor
from .priors import FlatPrior, Prior, ProcessPrior
from .process import steps_between
from .segments import Carried, Segment, StateTable, cut_states, link_segments, segment_length

MAX_STATE_STEPS = 100
STATE_TOLERANCE = 1e-5  # a step this short is taken to first order, so its square is the error


@dataclass
class LatentMode:
    """The states at their mode. ``step`` is the last Newton step, which ``values`` include."""

    prior: Prior
    values: Array
    step: Array
    weight: Array  # Z'WZ
    factor: KalmanFactor
    carried: list[Carried | None] | None = None  # by series, once the point is expanded


class ProfileLikelihood(Likelihood):
    """The log-likelihood plus the exponent of the states' prior, at the states' mode.

    The states are in the order of their groups of coefficients, and then of their ``labels``,
    which are the keys of the process or the codes of the strata.
    """

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        self.block = latent_block(blocks)
        super().__init__(blocks, outcome, family)
        self.segments = [
            Segment(states, numbers, self.chunks[numbers.start : numbers.stop], self.of_rows)
            for states, numbers in self._runs
        ]
        self.series = link_segments(self.segments, self._begins, self.layout.n_raw_core)
        self.unit = float(np.std(outcome.y)) if family.link_name == "identity" else 1.0
        self.flat_prior: FlatPrior | None = None
        if isinstance(self.block, ProcessBlock):
            self.n_process_parameters = 2
            self.gaps, self.kinds = np.unique(self._gaps(), return_inverse=True)
        else:
            self.flat_prior = FlatPrior(self.by_state(outcome.weight * outcome.y))
            if family not in CONDITIONAL.values() or self.flat_prior.totals.min() <= 0:
                raise ValueError("Strata need a Poisson family, and an event in every stratum.")
        self._constant = self.flat_prior.constant() if self.flat_prior else 0.0

    def _row_cost(self, blocks: list[Block]) -> float:
        return 2 * super()._row_cost(blocks)

    def _gaps(self) -> Array:
        """Return the steps before each state, and after the last."""
        gaps = np.full(len(self.labels) + 1, np.inf)
        if isinstance(self.block, ProcessBlock):
            gaps[1:-1] = steps_between(self.labels[:-1], self.labels[1:])
        return gaps

    def _cuts(self, blocks: list[Block]) -> list[tuple[Array, list[Block]]]:
        assert self.block is not None
        if isinstance(self.block, StrataBlock):
            labels, blocks = self.block.index, blocks[1:]  # the strata absorb the intercept
        else:
            labels = self.block.keys
        partition, cells = self.layout.partition, self._cells(blocks)
        groups = partition.of_rows
        order = (
            np.argsort(labels, kind="stable") if groups is None else np.lexsort((labels, groups))
        )
        new = np.append(True, np.diff(labels[order]) != 0)
        starts = np.append(np.flatnonzero(new), len(order))
        self.labels, self.of_rows = labels[order[new]], np.empty(len(order), np.intp)
        self.of_rows[order] = np.cumsum(new) - 1
        self._begins = np.flatnonzero(np.isinf(self._gaps()))
        barriers = self._begins[-1:]
        if groups is not None and not partition.diagonal:
            barriers = np.append(np.flatnonzero(np.diff(groups[order[new]])) + 1, barriers)
        length = segment_length(blocks, order, starts)
        # Levels that share their times each get a chunk, which must not be too short.
        n_cells = len(distinct(cells.of_rows[order[:CHUNK_ROWS]])[0])
        n_rows = max(CHUNK_ROWS, n_cells * CHUNK_ROWS // 8)
        cuts: list[tuple[Array, list[Block]]] = []
        self._runs = []
        for first, stop in pairwise(cut_states(self._begins, barriers, starts, length, n_rows)):
            n_before = len(cuts)
            cuts += cells.split(order[starts[first] : starts[stop]], CHUNK_ROWS)
            self._runs.append((slice(int(first), int(stop)), range(n_before, len(cuts))))
        return cuts

    def by_state(self, values: Array) -> Array:
        """Add up a number of each row, by state."""
        return np.bincount(self.of_rows, values, len(self.labels))

    def _prior(self, near: Point | None, process: Array | None) -> Prior:
        if self.flat_prior:
            return self.flat_prior
        known = near.latent.prior if near and near.latent else None
        if isinstance(known, ProcessPrior) and (
            process is None or (process == known.parameters).all()
        ):
            return known
        assert process is not None
        return ProcessPrior(process.copy(), self.gaps, self.kinds)

    def _first_guess(
        self, fixed: list[tuple[Array, Array, Array]], prior: Prior, near: Point | None
    ) -> Array:
        """Return the states' mode under the quadratic model at ``near``."""
        if near is None or near.latent is None:
            if not self.flat_prior:
                return np.zeros(len(self.labels))
            weight, eta = self.outcome.weight, self._in_row_order(lambda _, i: fixed[i][1])
            exposure = self.by_state(weight)
            return (
                np.log(self.flat_prior.totals / exposure) - self.by_state(weight * eta) / exposure
            )
        old, right = near.latent, np.zeros(len(self.labels))
        for segment in self.segments:
            for number, states in zip(segment.numbers, segment.of_rows, strict=True):
                rows, eta = near.states[number], fixed[number][1]
                kalman.add_working(states, rows.derivatives, rows.eta, eta, right[segment.states])
        return (old.factor if prior is old.prior else prior.factor(old.weight)).solve(right)

    def evaluate(
        self, coef: Array, psi: float, near: Point | None = None, process: Array | None = None
    ) -> Point:
        """Find the states by Newton's method, from a guess that ``near`` gives.

        ``process`` holds the parameters of `ProcessPrior`; by default, those of ``near``.
        With neither, the process is left out.
        """
        if process is None and not (self.flat_prior or (near and near.latent)):
            return super().evaluate(coef, psi)
        psi, raw, prior = float(psi), self.layout.to_raw(coef), self._prior(near, process)
        fixed = list(self._map_light(lambda chunk: chunk.predict(raw), self.chunks))
        values = self._first_guess(fixed, prior, near)
        reached, step = -np.inf, values
        for _ in range(MAX_STATE_STEPS):
            rows, (score, weight) = self._rows_at(fixed, values, psi)
            value, first, second = self._total((state.sums for state in rows), psi)
            pull = prior.times(values)
            value += self._constant - 0.5 * float(values @ pull)
            if not value > reached - 1e-10 * abs(reached):
                if not np.abs(step).max() > STATE_TOLERANCE * self.unit:
                    break
                step = 0.5 * step
                values = values - step
                continue
            factor, reached = prior.factor(weight), value
            step = factor.solve(score - pull)
            if np.abs(step).max() < STATE_TOLERANCE * self.unit:
                first += self._take_last_step(rows, step)
                mode = LatentMode(prior, values + step, step, weight, factor)
                value += 0.5 * float(step @ (score - pull))
                return Point(coef, psi, rows, value, (first, second), mode)
            step = prior.limited(step, self.unit)
            values = values + step
        return Point(coef, psi, rows, np.nan, (np.nan, np.nan))

    def _rows_at(
        self, fixed: list[tuple[Array, Array, Array]], values: Array, psi: float
    ) -> tuple[list[RowState], Array]:
        """Evaluate the rows at these states; also return their score and weight by state."""
        sums = np.zeros((2, len(values)))

        def work(segment: Segment) -> list[RowState]:
            own, rows = values[segment.states], []
            for number, states in zip(segment.numbers, segment.of_rows, strict=True):
                coef, eta, position = fixed[number]
                rows.append(
                    self.chunks[number].evaluate(coef, eta + own.take(states), position, psi)
                )
                kalman.add_by_state(states, rows[-1].derivatives, *sums[:, segment.states])
            return rows

        return [rows for part in self._map_light(work, self.segments) for rows in part], sums

    def _take_last_step(self, rows: list[RowState], step: Array) -> float:
        """Move eta and the score to first order; return the change in d loglik / d psi."""
        return sum(
            kalman.shift_rows(states, step[segment.states], rows[k].eta, rows[k].derivatives)
            for segment in self.segments
            for k, states in zip(segment.numbers, segment.of_rows, strict=True)
        )

    def _accumulate(self, point: Point) -> tuple[Array, Array, Array | None]:
        gradient, information, second = super()._accumulate(point)
        mode = point.latent
        if mode is None:
            return gradient, information, second
        grams = self._map(
            lambda s: s.gram(point.states, mode.factor, self.workspace), self.segments
        )
        mode.carried = [
            each.eliminate(grams, mode.factor.gain, information) for each in self.series
        ]
        return gradient, information, second

    def gross_information(self, expansion: Expansion) -> Array:
        return self.expand(replace(expansion.point, latent=None)).information.full_diagonal()

    def differentiate(self, point: Point, inverse: Arrow, exact: bool) -> Sensitivities:
        mode, raw = point.latent, self.layout.matrix_to_raw(inverse)
        assert mode is not None and mode.carried is not None
        factor, n, columns = mode.factor, self.n_process_parameters, StateTable
        table, variances = np.zeros((len(self.labels), columns.WIDTH)), factor.variances()
        table[:, columns.VARIANCE] = variances
        table[:-1, columns.NEXT_COVARIANCE] = factor.gain[1:-1] * variances[1:]
        forces = mode.prior.forces(mode.values)
        table[:, columns.FORCES][:, :n] = forces.T

        def work(job: tuple[Segment, Array]) -> tuple[Array, float]:
            segment, inverses = job[0], (job[1], raw)
            own = table[segment.states]
            return segment.differentiate(point.states, factor, inverses, exact, own, self.workspace)

        pairs = list(zip(self.series, mode.carried, strict=True))
        inverses = (local for series, carried in pairs for local in series.inverses(raw, carried))
        results = self._map(work, zip(self.segments, inverses, strict=True))
        vectors, by_psi = np.zeros((len(raw) + 1, 2 + columns.N_LEADING)), 0.0
        for series, carried in pairs:
            for k in range(len(series.segments)):
                part, change = next(results)
                series.add_vectors(k, part, carried, vectors)
                by_psi += change

        # The states follow the coefficients by -M, and each extra parameter by S times its force.
        vectors = self.layout.from_raw(vectors)
        held, through = vectors[:, :2], vectors[:, 2:]
        by_coef = held[:, 0] - through[:, columns.LOG_DETERMINANT]
        by_psi_forces = held[:, 1] - through[:, columns.SCORE_BY_PSI]
        coef_forces = np.column_stack([-through[:, columns.FORCES][:, :n], by_psi_forces])
        forces = np.vstack([forces, table[:, columns.SCORE_BY_PSI]])
        moves = np.array([factor.solve(force) for force in forces])
        by_state = table[:, columns.LOG_DETERMINANT]
        gradient = -0.5 * moves @ by_state
        gradient[-1] += point.loglik_by_psi[0] - 0.5 * by_psi
        log_determinant = factor.log_determinant() + float(by_state @ mode.step)
        if not isinstance(mode.prior, ProcessPrior):
            return Sensitivities(by_coef, gradient, coef_forces, log_determinant)
        kept = [columns.VARIANCE, columns.NEXT_COVARIANCE, columns.WITH_FIXED]
        moments = Moments(mode.values, *table.T[kept])
        gradient[:n] += mode.prior.score(moments)
        average = self._average_information(point, forces, moves)
        return Sensitivities(by_coef, gradient, coef_forces, log_determinant, average, moments)

    def _average_information(self, point: Point, forces: Array, moves: Array) -> Array:
        """Return the average information (Gilmour, Thompson and Cullis 1995), coefficients held.

        Unlike the observed information it is never indefinite, and it needs no traces.
        """
        mode = point.latent
        assert mode is not None and isinstance(mode.prior, ProcessPrior)
        average = -moves @ forces.T
        variates = np.array([-mode.values, mode.prior.covariance_times(forces[1])])
        own = moves[:2] @ (variates * mode.weight).T  # f'(Q^-1 - S)f, without the cancellation
        average[:2, :2] = 0.5 * (own + own.T)
        for state in point.states:
            weight, score_by_psi = state.derivatives[1], state.derivatives[3]
            average[-1, -1] += score_by_psi @ (score_by_psi / (weight + 1e-300))
        # One outlier can inflate that sum without bound, but not the observed information.
        average[-1, -1] = min(average[-1, -1], 2 * np.abs(point.loglik_by_psi).sum())
        return 0.5 * average

    def jacobian_parts(self, point: Point, matrix: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the rows of (J - ZM) ``matrix``, since the states follow the coefficients."""
        assert point.latent is not None
        raw = self.layout.to_raw(matrix)
        for series in self.series:
            first = series.states.start
            sums, parts = np.zeros((series.states.stop - first, matrix.shape[1])), []
            for segment in series.segments:
                for number, local in zip(segment.numbers, segment.of_rows, strict=True):
                    chunk, rows = self.chunks[number], point.states[number]
                    states = local.astype(np.intp) + (segment.states.start - first)
                    parts.append((chunk.rows, chunk.times(rows, raw, self.workspace), states))
                    kalman.add_weighted(states, rows.derivatives[1], parts[-1][1], sums)
            point.latent.factor.solve_columns(sums, first)
            for numbers, product, states in parts:
                product -= sums.take(states, axis=0)
                yield numbers, product

    def transpose_times(self, point: Point, matrix: Array) -> Array:
        weight = self.by_row(point, "weight")[:, None]
        return super().transpose_times(point, matrix - weight * self.latent_fit(point, matrix))

    def latent_fit(self, point: Point, scores: Array) -> Array:
        assert point.latent is not None
        sums = np.zeros((len(self.labels), scores.shape[1]))
        scores = np.ascontiguousarray(scores, dtype=float)
        kalman.add_weighted(self.of_rows, np.ones(len(scores)), scores, sums)
        point.latent.factor.solve_columns(sums)
        return sums.take(self.of_rows, axis=0)
