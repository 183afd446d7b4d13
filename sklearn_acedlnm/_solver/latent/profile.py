"""The likelihood with latent states profiled out: an AR(1) process, or the strata's intercepts.

Let Z pick each row's state, and let Q be the prior precision of the states u. This is

    l(coefficients) = max over u of  loglik(fixed part + Zu) - u'Qu / 2.

What is maximized is concave, and its negative Hessian Z'WZ + Q is tridiagonal, so a Newton step in
the states takes linear time. The rest of the solver then sees only the coefficients, whose Hessian
is a Schur complement (Kristensen and others 2016; Wood 2017, section 6.2).

As in `segments`, S = (Z'WZ + Q)^-1 and M = S Z'WJ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._common.aliases import Array
from ..._families import Family
from ..._terms import Block, ProcessBlock, StrataBlock
from ..algebra import Arrow
from ..kernels import distinct
from ..likelihood import (
    CHUNK_ROWS,
    ChunkFit,
    Cut,
    Expansion,
    FixedPart,
    Intercepts,
    Likelihood,
    LikelihoodPoint,
    Moments,
    Outcome,
    RawSums,
    Sensitivities,
    latent_block,
)
from . import kalman, state_sums
from .kalman import KalmanFactor
from .priors import FlatPrior, Prior, ProcessPrior
from .process import steps_between
from .segments import (
    N_VECTORS,
    STATES_HELD,
    THROUGH_STATES,
    Carried,
    Segment,
    chain_segments,
    cut_states,
    segment_length,
)

# Newton's method needs a handful of steps, halvings included. After this many it has failed.
MAX_STATE_STEPS = 100
# A step this short, in units of eta, is the last. It is taken to first order, without another pass
# over the rows, so the error is about its square.
STATE_TOLERANCE = 1e-5
# A fall of the objective by up to this share of it is put down to rounding, and not to the step.
ROUNDING = 1e-10
# With latent states, a pass takes roughly this many times as long.
_COST_RATIO = 2
# Levels that share their times each get a chunk of a segment. The segment is then allowed enough
# rows to give each this many, since shorter chunks spend their time in Python.
_ROWS_A_CELL = CHUNK_ROWS // 8
# One outlier can inflate the average information of psi without bound, but not its observed
# derivatives. So twice that information is held to this multiple of their summed sizes.
_PSI_INFORMATION_CAP = 2
_TINY_WEIGHT = 1e-300  # makes 0 / 0 zero in a row without weight, and changes no other


@dataclass
class LatentMode:
    """The states at their mode. Arrays have the shape (n_states,)."""

    prior: Prior
    values: Array
    step: Array  # the last Newton step, which ``values`` include and ``weight`` does not
    weight: Array  # the diagonal of Z'WZ
    carried: list[Carried | None] | None = None  # for each chain, once the point is expanded

    @cached_property
    def factor(self) -> KalmanFactor:
        """The factor of Z'WZ + Q."""
        return self.prior.factor(self.weight)

    @property
    def strata(self) -> Intercepts:
        """The intercepts of the strata: these states, or none if they are a process."""
        if isinstance(self.prior, FlatPrior):
            return Intercepts(self.values, self.weight)
        return Intercepts(np.zeros(0), np.zeros(0))

    def forget(self) -> None:
        """Free the factor, until it is next asked for."""
        vars(self).pop("factor", None)


def mode_at(point: LikelihoodPoint | None) -> LatentMode | None:
    """Return the states of a point, if there is a point and it has any."""
    if point is not None and isinstance(point.latent, LatentMode):
        return point.latent
    return None


def average_information(
    point: LikelihoodPoint,
    mode: LatentMode,
    forces: Sequence[Array] | Array,
    moves: Sequence[Array] | Array,
    weighted: Callable[[Array], Array],
) -> Array:
    """Return the average information of the extra parameters, with the coefficients held.

    This is the mean of the observed and the expected information (Gilmour, Thompson and Cullis
    1995). Unlike the observed one it is never indefinite, and it needs no traces. For the
    ``forces`` f on the states, whose ``moves`` are Sf, twice its entries are

        f'(Q^-1 - S) f                            between the parameters of the process,
        -f'Sf                                     between one of those and psi,
        -f'Sf + sum((d score / d psi)^2 / W)      for psi.

    ``weighted`` multiplies a vector of the process's states by Z'WZ.
    """
    assert isinstance(mode.prior, ProcessPrior)
    twice = -np.array([[move @ force for force in forces] for move in moves])

    # Q^-1 - S = S Z'WZ Q^-1, which avoids the cancellation. The force of the log precision is
    # -Qu, so Q^-1 times it is -u.
    _, memory_force, _ = forces
    process = slice(len(mode.prior.parameters))
    of_memory = mode.prior.covariance_times(memory_force[: len(mode.values)])
    variates = [weighted(-mode.values), weighted(of_memory)]
    del of_memory
    own = np.array([[move @ variate for variate in variates] for move in moves[process]])
    twice[process, process] = 0.5 * (own + own.T)

    for fit in point.fits:
        rows = fit.derivatives
        twice[-1, -1] += rows.score_by_psi @ (rows.score_by_psi / (rows.weight + _TINY_WEIGHT))
    cap = _PSI_INFORMATION_CAP * np.abs(point.loglik_by_psi).sum()
    twice[-1, -1] = min(twice[-1, -1], cap)
    return 0.5 * twice


class ProfileLikelihood(Likelihood):
    """The log-likelihood plus the exponent of the states' prior, at the states' mode.

    The states are in the order of their groups of coefficients, and then of their labels.

    Attributes
    ----------
    labels : ndarray of shape (n_states,)
        The keys of the process, or the codes of the strata.
    of_rows : ndarray of shape (n_rows,)
        The state of each row.
    segments : list of Segment
    series : list of SegmentChain
        The same segments, grouped so that no series is divided.
    unit : float
        The scale of eta: the outcome's standard deviation with an identity link, and else one.
    gaps, kinds : ndarray
        With a process, those of `ProcessPrior`.
    """

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        self.block = latent_block(blocks)
        super().__init__(blocks, outcome, family)  # which numbers the states, in `_cuts`
        self.segments = [
            Segment(states, numbers, self.chunks[numbers.start : numbers.stop], self.of_rows)
            for states, numbers in self._segment_bounds
        ]
        self.series = chain_segments(self.segments, self._series_starts, self.layout.n_raw_core)
        self.unit = float(np.std(outcome.y)) if family.link_name == "identity" else 1.0
        self.flat_prior: FlatPrior | None = None
        if isinstance(self.block, ProcessBlock):
            self.n_process_parameters = 2
            self.gaps, self.kinds = np.unique(self._gaps(), return_inverse=True)
        else:
            self.flat_prior = FlatPrior.of(self.of_rows, outcome, family)
        self._constant = self.flat_prior.constant if self.flat_prior else 0.0

    @property
    def stratum_labels(self) -> Array:
        """The codes of the strata, in the order of their intercepts."""
        return self.labels

    # States, segments and chunks

    def _row_cost(self, blocks: list[Block]) -> float:
        return _COST_RATIO * super()._row_cost(blocks)

    def _gaps(self) -> Array:
        """Return the steps before each state, and after the last. A stratum is its own series."""
        gaps = np.full(len(self.labels) + 1, np.inf)
        if isinstance(self.block, ProcessBlock):
            gaps[1:-1] = steps_between(self.labels[:-1], self.labels[1:])
        return gaps

    def _cuts(self, blocks: list[Block], worth_threads: bool) -> list[Cut]:
        """Number the states, cut them into segments, and cut each segment's rows into chunks."""
        assert self.block is not None
        if isinstance(self.block, StrataBlock):
            labels, blocks = self.block.index, blocks[1:]  # the strata absorb the intercept
        else:
            labels = self.block.keys
        partition, cells = self.layout.partition, self._cells(blocks)

        # 1. Sort the rows by group and label. Each new label is a state.
        groups = partition.of_rows
        if groups is None:
            order = np.argsort(labels, kind="stable")
        else:
            order = np.lexsort((labels, groups))
        is_first = np.append(True, np.diff(labels[order]) != 0)
        row_starts = np.append(np.flatnonzero(is_first), len(order))
        self.labels, self.of_rows = labels[order[is_first]], np.empty(len(order), np.intp)
        self.of_rows[order] = np.cumsum(is_first) - 1
        self._series_starts = np.flatnonzero(np.isinf(self._gaps()))

        # 2. Cut the states into segments. Only the levels of a large factor may share one.
        barriers = np.array([len(self.labels)])
        if groups is not None and not partition.diagonal:
            group_starts = np.flatnonzero(np.diff(groups[order[is_first]])) + 1
            barriers = np.append(group_starts, barriers)
        length = segment_length(blocks, order, row_starts)
        first_cells, _ = distinct(cells.of_rows[order[:CHUNK_ROWS]])
        n_rows = max(CHUNK_ROWS, len(first_cells) * _ROWS_A_CELL)
        bounds = cut_states(self._series_starts, barriers, row_starts, length, n_rows)

        # 3. Cut each segment's rows into chunks, and note its states and its chunks' numbers.
        cuts: list[Cut] = []
        self._segment_bounds: list[tuple[slice, range]] = []
        for first, stop in pairwise(bounds.tolist()):
            n_before = len(cuts)
            cuts += cells.split(order[row_starts[first] : row_starts[stop]], CHUNK_ROWS)
            self._segment_bounds.append((slice(first, stop), range(n_before, len(cuts))))
        return cuts

    def by_state(self, values: Array) -> Array:
        """Return Z' ``values``: the sum over each state's rows."""
        return np.bincount(self.of_rows, values, len(self.labels))

    # The mode of the states

    def _prior(self, near: LatentMode | None, process: Array | None) -> Prior:
        """Return the prior at the parameters ``process``: that of ``near``, if it is the same."""
        if self.flat_prior:
            return self.flat_prior
        known = near.prior if near else None
        if isinstance(known, ProcessPrior) and (
            process is None or (process == known.parameters).all()
        ):
            return known
        assert process is not None
        return ProcessPrior(process.copy(), self.gaps, self.kinds)

    def _cold_start(self, fixed: list[FixedPart]) -> Array:
        """Guess the states, which for a process are zero."""
        if not self.flat_prior:
            return np.zeros(len(self.labels))
        eta = self._in_row_order(lambda number: fixed[number].eta)
        return self.flat_prior.start(self.of_rows, self.outcome, eta)

    def _first_guess(
        self, fixed: list[FixedPart], prior: Prior, near: LikelihoodPoint | None
    ) -> Array:
        """Return the states' mode under the quadratic model of the likelihood at ``near``.

        That is S Z'W(z - fixed part), with the weights W and the working response z of ``near``.
        """
        old = mode_at(near)
        if near is None or old is None:
            return self._cold_start(fixed)
        right = np.zeros(len(self.labels))
        for segment in self.segments:
            for number, states in zip(segment.numbers, segment.of_rows, strict=True):
                fit, own = near.fits[number], right[segment.states]
                rows = fit.derivatives
                state_sums.add_working_residuals(
                    states, rows.score, rows.weight, fit.eta, fixed[number].eta, own
                )
        factor = old.factor if prior is old.prior else prior.factor(old.weight)
        return factor.solve(right)

    def evaluate(
        self,
        coef: Array,
        psi: float,
        near: LikelihoodPoint | None = None,
        process: Array | None = None,
    ) -> LikelihoodPoint:
        """Find the states by Newton's method, from a guess that ``near`` gives.

        ``process`` holds the parameters of `ProcessPrior`; by default, those of ``near``. With
        neither, the process is left out. If the mode is not found, the log-likelihood is NaN.
        """
        old = mode_at(near)
        if process is None and old is None and not self.flat_prior:
            return super().evaluate(coef, psi)
        psi, raw, prior = float(psi), self.layout.to_raw(coef), self._prior(old, process)
        fixed = list(self._map_light(lambda chunk: chunk.predict(raw), self.chunks))
        values = self._first_guess(fixed, prior, near)
        tolerance = STATE_TOLERANCE * self.unit
        reached, step = -np.inf, values  # the guess counts as a step from zero
        fits: list[ChunkFit] = []
        for _ in range(MAX_STATE_STEPS):
            # 1. The objective, loglik - u'Qu / 2.
            fits.clear()  # or two sets of rows would be in memory
            fits, score, weight = self._fit_rows(fixed, values, psi)
            value, by_psi, by_psi_twice = self._total((fit.sums for fit in fits), psi)
            prior_pull = prior.times(values)
            value += self._constant - 0.5 * float(values @ prior_pull)

            # 2. If it fell or is NaN, go back by half of the last step.
            if not value > reached - ROUNDING * abs(reached):
                if not np.abs(step).max() > tolerance:
                    break
                step = 0.5 * step
                values = values - step
                continue

            # 3. Newton's step, S (Z' score - Qu).
            factor, reached = prior.factor(weight), value
            gradient = score - prior_pull
            del score, prior_pull
            step = factor.solve(gradient)

            # 4. If that is short, take it in the quadratic model and stop.
            if np.abs(step).max() < tolerance:
                by_psi += self._take_last_step(fits, step)
                mode = LatentMode(prior, values + step, step, weight)
                mode.factor = factor
                value += 0.5 * float(step @ gradient)
                return LikelihoodPoint(coef, psi, fits, value, (by_psi, by_psi_twice), mode)
            step = prior.safe_step(step, self.unit)
            values = values + step
            del factor, gradient, weight  # like the fits, they would be in memory twice
        return LikelihoodPoint(coef, psi, fits, np.nan, (np.nan, np.nan))

    def _fit_rows(
        self, fixed: list[FixedPart], values: Array, psi: float
    ) -> tuple[list[ChunkFit], Array, Array]:
        """Evaluate the chunks at these states; also return the score and the weight by state."""
        score, weight = np.zeros(len(values)), np.zeros(len(values))

        def work(segment: Segment) -> list[ChunkFit]:
            own, fits = segment.states, []
            for number, states in zip(segment.numbers, segment.of_rows, strict=True):
                fit = self.chunks[number].evaluate(fixed[number], psi, values[own].take(states))
                rows = fit.derivatives
                state_sums.add_scores_and_weights(
                    states, rows.score, rows.weight, score[own], weight[own]
                )
                fits.append(fit)
            return fits

        fits = [fit for part in self._map_light(work, self.segments) for fit in part]
        return fits, score, weight

    def _take_last_step(self, fits: list[ChunkFit], step: Array) -> float:
        """Move eta and the score to first order; return the change in d loglik / d psi."""
        change = 0.0
        for segment in self.segments:
            for number, states in zip(segment.numbers, segment.of_rows, strict=True):
                eta, rows = fits[number].eta, fits[number].derivatives
                change += state_sums.shift_rows(
                    states, step[segment.states], eta, rows.score, rows.weight, rows.score_by_psi
                )
        return change

    # Derivatives in the coefficients and the extra parameters

    def _accumulate(self, point: LikelihoodPoint) -> RawSums:
        """Add up the derivatives with the states held, and subtract B'SB from the information.

        The gradient needs no correction, because the states are at their mode.
        """
        sums, mode = super()._accumulate(point), mode_at(point)
        if mode is None:
            return sums
        factor = mode.factor
        grams = self._map(lambda each: each.gram(point.fits, factor, self.workspace), self.segments)
        mode.carried = [
            chain.eliminate(grams, factor.gain, sums.information) for chain in self.series
        ]
        return sums

    def gross_information(self, expansion: Expansion) -> Array:
        return self.expand(replace(expansion.point, latent=None)).information.full_diagonal()

    def differentiate(self, point: LikelihoodPoint, inverse: Arrow, exact: bool) -> Sensitivities:
        """Return what LAML's gradient needs, allowing for how the states' mode moves.

        The states follow the coefficients by -M. They follow an extra parameter by S times its
        *force* on them, which is the derivative of their gradient in that parameter.
        """
        mode, n_process = mode_at(point), self.n_process_parameters
        assert mode is not None
        factor = mode.factor

        # 1. Begin the table with the states' covariance given the coefficients, and the forces of
        #    the process's parameters.
        columns = self._begin_table(mode)

        # 2. One pass over the rows completes it.
        vectors, determinant_by_psi = self._differentiate_rows(point, mode, inverse, exact, columns)
        determinant_by_state = columns[state_sums.LOG_DETERMINANT]

        # 3. A total derivative in the coefficients is that with the states held, less M' times
        #    that in the states.
        held_by_coef, held_psi_force = vectors[:, STATES_HELD].T
        through = vectors[:, THROUGH_STATES]
        by_coef = held_by_coef - through[:, state_sums.LOG_DETERMINANT]
        psi_force = held_psi_force - through[:, state_sums.SCORE_BY_PSI]
        coef_forces = np.column_stack([-through[:, state_sums.FORCES][:, :n_process], psi_force])

        # 4. An extra parameter changes the log determinant by moving the states. psi also changes
        #    it, and the likelihood, directly.
        state_forces = [*columns[state_sums.FORCES][:n_process], columns[state_sums.SCORE_BY_PSI]]
        moves = [factor.solve(force) for force in state_forces]
        gradient = -0.5 * np.array([move @ determinant_by_state for move in moves])
        loglik_by_psi, _ = point.loglik_by_psi
        gradient[-1] += loglik_by_psi - 0.5 * determinant_by_psi

        # 5. The factor dates from before the states' last step, so correct its determinant.
        log_determinant = factor.log_determinant() + float(determinant_by_state @ mode.step)
        if not isinstance(mode.prior, ProcessPrior):
            return Sensitivities(by_coef, gradient, coef_forces, log_determinant)

        # 6. The parameters of a process also act directly, through its prior.
        kept = [state_sums.VARIANCE, state_sums.NEXT_COVARIANCE, state_sums.WITH_FIXED]
        moments = Moments(mode.values, *(columns[column] for column in kept))
        del columns, determinant_by_state  # these steps set the peak memory of a large fit
        average = average_information(point, mode, state_forces, moves, lambda u: u * mode.weight)
        del state_forces, moves
        gradient[:n_process] += mode.prior.score(moments)
        return Sensitivities(by_coef, gradient, coef_forces, log_determinant, average, moments)

    def _begin_table(self, mode: LatentMode) -> list[Array]:
        """Return the columns of the table of `state_sums`, before the pass over the rows."""
        given = dict(enumerate(mode.prior.forces(mode.values), start=state_sums.FORCES.start))
        given[state_sums.VARIANCE] = variances = mode.factor.variances()
        given[state_sums.NEXT_COVARIANCE] = np.append(mode.factor.gain[1:-1] * variances[1:], 0.0)
        return [
            given[column] if column in given else np.zeros(len(variances))
            for column in range(state_sums.N_COLUMNS)
        ]

    def _differentiate_rows(
        self,
        point: LikelihoodPoint,
        mode: LatentMode,
        inverse: Arrow,
        exact: bool,
        columns: list[Array],
    ) -> tuple[Array, float]:
        """Add up `Segment.differentiate`, with its vectors in the coefficients."""
        assert mode.carried is not None
        raw_inverse = self.layout.matrix_to_raw(inverse)
        chains = list(zip(self.series, mode.carried, strict=True))

        def work(job: tuple[Segment, Array]) -> tuple[Array, float]:
            segment, own_inverse = job
            table = self.workspace.zeros("table", segment.n_states, state_sums.TABLE_WIDTH)
            for k, column in enumerate(columns):
                table[:, k] = column[segment.states]
            result = segment.differentiate(
                point.fits, mode.factor, own_inverse, raw_inverse, exact, table, self.workspace
            )
            for k, column in enumerate(columns):
                column[segment.states] = table[:, k]
            return result

        inverses = (
            own for chain, carried in chains for own in chain.inverses(raw_inverse, carried)
        )
        results = self._map(work, zip(self.segments, inverses, strict=True))
        raw_vectors, by_psi = np.zeros((self.layout.n_raw + 1, N_VECTORS)), 0.0
        for chain, carried in chains:
            for k in range(len(chain.segments)):
                vectors, change = next(results)
                chain.add_vectors(k, vectors, carried, raw_vectors)
                by_psi += change
        return self.layout.from_raw(raw_vectors), by_psi

    # Products with the Jacobian, which is J - ZM since the states follow the coefficients

    def jacobian_parts(
        self, point: LikelihoodPoint, matrix: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each chunk's rows with their part of (J - ZM) ``matrix``, chain after chain."""
        mode, raw = mode_at(point), self.layout.to_raw(matrix)
        assert mode is not None
        for chain in self.series:
            # 1. J matrix for each chunk, and Z'W times that.
            first = chain.states.start
            sums, parts = np.zeros((chain.states.stop - first, matrix.shape[1])), []
            for segment in chain.segments:
                for number, local in zip(segment.numbers, segment.of_rows, strict=True):
                    chunk, fit = self.chunks[number], point.fits[number]
                    states = local.astype(np.intp) + (segment.states.start - first)
                    product = chunk.times(fit, raw, self.workspace)
                    kalman.add_weighted(states, fit.derivatives.weight, product, sums)
                    parts.append((chunk.rows, product, states))
            # 2. S turns those sums into M matrix, which each row's state takes away.
            mode.factor.solve_columns(sums, first)
            for rows, product, states in parts:
                product -= sums.take(states, axis=0)
                yield rows, product

    def transpose_times(self, point: LikelihoodPoint, matrix: Array) -> Array:
        """Return (J - ZM)' ``matrix``, which is J'(I - WZSZ') ``matrix``."""
        weight = self.by_row(point, "weight")[:, None]
        return super().transpose_times(point, matrix - weight * self.latent_fit(point, matrix))

    def latent_fit(self, point: LikelihoodPoint, scores: Array) -> Array:
        """Return ZSZ' ``scores``: by row, the states' Newton step for each column of scores."""
        mode = mode_at(point)
        assert mode is not None
        sums = np.zeros((len(self.labels), scores.shape[1]))
        scores = np.ascontiguousarray(scores, dtype=float)
        kalman.add_weighted(self.of_rows, np.ones(len(scores)), scores, sums)
        mode.factor.solve_columns(sums)
        return sums.take(self.of_rows, axis=0)
