"""The likelihood with a process and strata both profiled out.

It is that of `profile`, where Z now picks two latent values for each row: a state of the process
and an intercept. Vectors of them hold the states first. `crossing` factors Z'WZ + Q. M = S Z'WJ has
only a row for each time and stratum, so it is kept whole. The rest of the solver sees a process,
whose mode has the strata beside it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._common.aliases import Array
from ..._families import Family
from ..._terms import Block, StrataBlock
from ..algebra import Arrow
from ..kernels import distinct, padded_size, scatter
from ..kernels.determinant import StatePosterior
from ..likelihood import (
    ChunkFit,
    Cut,
    FixedPart,
    Intercepts,
    Likelihood,
    LikelihoodPoint,
    Moments,
    Outcome,
    RawSums,
    Sensitivities,
)
from . import kalman, state_sums
from .crossing import Covariances, CrossedFactor, Crossing
from .priors import FlatPrior, ProcessPrior
from .profile import (
    MAX_STATE_STEPS,
    ROUNDING,
    STATE_TOLERANCE,
    LatentMode,
    ProfileLikelihood,
    average_information,
)

# The parameters of a process that is left out, as at first: a variance of e^-60 is as good as none.
_LEFT_OUT = np.array([60.0, 1.0])


@dataclass
class CrossedMode(LatentMode):
    """The mode of the process and of the strata. ``factor`` is the process's, given the strata."""

    intercepts: Intercepts = field(kw_only=True)
    joint_step: Array = field(kw_only=True)  # the last Newton step in both
    joint: CrossedFactor = field(kw_only=True)
    # Once the point is expanded, in the raw columns: M, and each state's weighted mean row of J.
    response: Array = field(init=False)
    mean_rows: Array = field(init=False)

    @property
    def strata(self) -> Intercepts:
        return self.intercepts


def _mode_at(point: LikelihoodPoint) -> CrossedMode:
    assert isinstance(point.latent, CrossedMode)
    return point.latent


class CrossedLikelihood(ProfileLikelihood):
    """A `ProfileLikelihood` of a process, with strata too. No levels are eliminated in groups."""

    def __init__(self, blocks: list[Block], outcome: Outcome, family: Family) -> None:
        super().__init__(blocks, outcome, family)
        strata = next(block.index for block in blocks if isinstance(block, StrataBlock))
        self._stratum_labels, self._strata = distinct(strata.astype(np.intp))
        self.crossing = Crossing(self.of_rows, self._strata)
        self._flat = FlatPrior.of(self._strata, outcome, family)
        # Where each row's intercept lies in a vector; and by chunk, both places of its rows.
        self._intercepts = len(self.labels) + self._strata
        self._places = [(self.of_rows[c.rows], self._intercepts[c.rows]) for c in self.chunks]

    @property
    def stratum_labels(self) -> Array:
        return self._stratum_labels

    def _cuts(self, blocks: list[Block], worth_threads: bool) -> list[Cut]:
        return super()._cuts(blocks[1:], worth_threads)  # the strata absorb the intercept

    def _by_row(self, values: Array, number: int) -> Array:
        """Return Z ``values`` for the rows of a chunk."""
        states, intercepts = self._places[number]
        by_row = values.take(states, axis=0)
        by_row += values.take(intercepts, axis=0)
        return by_row

    def _gathered(self, fits: list[ChunkFit], name: str) -> Array:
        return self._in_row_order(lambda number: getattr(fits[number].derivatives, name))

    # The mode

    def _joint_guess(self, fixed: list[FixedPart], near: LikelihoodPoint | None) -> Array:
        """Return the mode of the quadratic model at ``near``, with that point's prior."""
        eta = self._in_row_order(lambda number: fixed[number].eta)
        if near is None or near.latent is None:
            return np.pad(self._flat.start(self._strata, self.outcome, eta), (len(self.labels), 0))
        working = self.by_row(near, "weight") * (self.linear_predictor(near) - eta)
        return _mode_at(near).joint.solve(self.crossing.sums(working + self.by_row(near, "score")))

    def evaluate(
        self,
        coef: Array,
        psi: float,
        near: LikelihoodPoint | None = None,
        process: Array | None = None,
    ) -> LikelihoodPoint:
        """Find the states and the intercepts together, by the steps of `ProfileLikelihood`."""
        old = _mode_at(near) if near is not None and near.latent else None
        prior = self._prior(old, _LEFT_OUT if old is None and process is None else process)
        assert isinstance(prior, ProcessPrior)
        psi, raw, n = float(psi), self.layout.to_raw(coef), len(self.labels)
        fixed = list(self._map_light(lambda chunk: chunk.predict(raw), self.chunks))
        values = self._joint_guess(fixed, near)
        tolerance, reached, step = STATE_TOLERANCE * self.unit, -np.inf, values

        def fit_chunk(number: int) -> ChunkFit:
            return self.chunks[number].evaluate(fixed[number], psi, self._by_row(values, number))

        for _ in range(MAX_STATE_STEPS):
            # 1. The objective. If it fell or is NaN, go back by half of the last step.
            fits = list(self._map_light(fit_chunk, range(len(self.chunks))))
            value, by_psi, by_psi_twice = self._total((fit.sums for fit in fits), psi)
            prior_pull = prior.times(values[:n])
            value += self._flat.constant - 0.5 * float(values[:n] @ prior_pull)
            if not value > reached - ROUNDING * abs(reached):
                if not np.abs(step).max() > tolerance:
                    break
                step = 0.5 * step
                values = values - step
                continue

            # 2. Newton's step.
            weight, reached = self._gathered(fits, "weight"), value
            gradient = self.crossing.sums(self._gathered(fits, "score"))
            gradient[:n] -= prior_pull
            try:
                joint = self.crossing.factor(prior, weight)
            except np.linalg.LinAlgError:  # the weights have overflowed, at a wild trial point
                break
            step = joint.solve(gradient)

            # 3. If that is short, take it in the quadratic model and stop.
            if np.abs(step).max() < tolerance:
                by_psi += self._take_last_step(fits, step)
                states, strata = np.split(values + step, [n])
                by_state, by_stratum = np.split(self.crossing.sums(weight), [n])
                mode = CrossedMode(
                    prior=prior,
                    values=states,
                    step=step[:n],
                    weight=by_state,
                    intercepts=Intercepts(strata, by_stratum),
                    joint_step=step,
                    joint=joint,
                )
                value += 0.5 * float(step @ gradient)
                return LikelihoodPoint(coef, psi, fits, value, (by_psi, by_psi_twice), mode)
            # Both parts are shortened alike, since they offset each other.
            step = prior.safe_step(step, self.unit)
            values = values + step
        return LikelihoodPoint(coef, psi, fits, np.nan, (np.nan, np.nan))

    def _take_last_step(self, fits: list[ChunkFit], step: Array) -> float:
        change = 0.0
        for number, fit in enumerate(fits):
            rows, each = fit.derivatives, np.arange(len(fit.eta), dtype=np.uint32)
            change += state_sums.shift_rows(
                each,
                self._by_row(step, number),
                fit.eta,
                rows.score,
                rows.weight,
                rows.score_by_psi,
            )
        return change

    # Derivatives in the coefficients and the extra parameters

    def _accumulate(self, point: LikelihoodPoint) -> RawSums:
        """Add up the derivatives with the latent values held, and subtract B'SB, for B = Z'WJ."""
        sums = Likelihood._accumulate(self, point)
        if point.latent is None:
            return sums
        mode, n_raw = _mode_at(point), self.layout.n_raw
        cross = np.zeros((len(mode.joint_step), n_raw + 1))  # the last column takes the padding
        for chunk, fit, both in zip(self.chunks, point.fits, self._places, strict=True):
            for places in both:
                own, of_rows = distinct(places)
                part = np.zeros((len(own), len(chunk.columns)))
                chunk.add_rows_by_state(fit, of_rows.astype(np.uint32), part)
                scatter.add_at(part, own, chunk.columns, cross)
        mode.response = mode.joint.solve(cross[:, :n_raw])
        mode.mean_rows = cross[: len(mode.weight), :n_raw] / mode.weight[:, None]
        sums.information[:, :n_raw] -= cross[:, :n_raw].T @ mode.response
        return sums

    def differentiate(self, point: LikelihoodPoint, inverse: Arrow, exact: bool) -> Sensitivities:
        """Return what LAML's gradient needs, by the steps of `ProfileLikelihood.differentiate`."""
        mode, n, n_raw = _mode_at(point), len(self.labels), self.layout.n_raw
        prior, response = mode.prior, mode.response
        assert isinstance(prior, ProcessPrior)

        # 1. The latent values have the covariance -MV with the coefficients, and S + MVM' with
        #    each other. One pass over the rows gives the derivatives with them held, and in them.
        raw_inverse, given = self.layout.matrix_to_raw(inverse), mode.joint.covariances()
        spread = response @ raw_inverse[:, :n_raw]
        held, determinant_by_psi, by_row = self._differentiate_chunks(
            point, raw_inverse, exact, spread, given.of_rows
        )
        determinant_by_latent = self.crossing.sums(by_row[:, state_sums.LOG_DETERMINANT])
        forces = np.pad(prior.forces(mode.values), ((0, 1), (0, self.crossing.n_strata)))
        forces[-1] = self.crossing.sums(by_row[:, state_sums.SCORE_BY_PSI])

        # 2. A total derivative in the coefficients is that with them held, less M' times theirs.
        totals = np.pad(
            -response.T @ np.vstack([determinant_by_latent, forces]).T, ((0, 1), (0, 0))
        )
        totals[:, [0, -1]] += held
        by_coef, *coef_forces = self.layout.from_raw(totals).T

        # 3. The extra parameters move the latent values, and also act directly.
        moves = mode.joint.solve(forces.T).T
        gradient = -0.5 * moves @ determinant_by_latent
        gradient[-1] += point.loglik_by_psi[0] - 0.5 * determinant_by_psi
        moments = self._moments(mode, spread[:n], given)
        gradient[:-1] += prior.score(moments)

        log_determinant = mode.joint.log_determinant + float(
            determinant_by_latent @ mode.joint_step
        )
        log_determinant += self._flat.factor(mode.strata.weight).log_determinant()
        weight = self.by_row(point, "weight")
        average = average_information(
            point, mode, forces, moves, lambda u: self.crossing.sums(weight * u[self.of_rows])
        )
        return Sensitivities(
            by_coef, gradient, np.column_stack(coef_forces), log_determinant, average, moments
        )

    def _differentiate_chunks(
        self,
        point: LikelihoodPoint,
        raw_inverse: Array,
        exact: bool,
        spread: Array,
        variance: Array,
    ) -> tuple[Array, float, Array]:
        """Add up `Chunk.differentiate`, for which each row has a state of its own: the sum u + a.

        Also return the sums of `StatePosterior`, by row.
        """
        response, n_raw = _mode_at(point).response, self.layout.n_raw
        by_row = np.empty((len(variance), state_sums.WITH_FIXED + 1))

        def work(number: int) -> tuple[Array, float]:
            chunk, (states, intercepts) = self.chunks[number], self._places[number]
            (times, of_times), (strata, of_strata) = distinct(states), distinct(intercepts)
            columns = np.full(padded_size(len(chunk.columns)), scatter.PADDING)
            columns[: len(chunk.columns)] = chunk.columns
            own = np.pad(spread[np.concatenate([times, strata])], ((0, 0), (0, 1)))[:, columns]
            own = np.ascontiguousarray(own)
            own_spread = own.take(of_times, axis=0)
            own_spread += own.take(len(times) + of_strata, axis=0)

            cross = (spread[times] @ response[strata].T)[of_times, of_strata]
            total = (
                variance[chunk.rows] + through_coef[states] + through_coef[intercepts] + 2 * cross
            )
            each, sums = np.arange(len(total), dtype=np.uint32), np.zeros_like(by_row[: len(total)])
            posterior = StatePosterior(each, own_spread, total, sums)
            found = chunk.differentiate(
                point.fits[number], raw_inverse, exact, self.workspace, posterior
            )
            by_row[chunk.where] = sums
            return found

        through_coef = (response * spread).sum(axis=1)
        held, by_psi = np.zeros((n_raw + 1, 2)), 0.0
        results = self._map(work, range(len(self.chunks)))
        for chunk, (vectors, change) in zip(self.chunks, results, strict=True):
            np.add.at(held, chunk.columns, vectors.T)
            by_psi += change
        return held, by_psi, by_row

    def _moments(self, mode: CrossedMode, spread: Array, given: Covariances) -> Moments:
        """Return the process's posterior, from its covariances ``given`` the coefficients.

        Predictions read the strata as known. So ``with_fixed`` also holds half of what they change
        in the variance of a state's rows, which they mostly lower.
        """
        response, counts = mode.response[: len(spread)], np.bincount(self.of_rows)
        with_fixed = -counts * (spread * mode.mean_rows).sum(axis=1)
        with_fixed += (self.by_state(given.of_rows) - counts * given.variance) / 2
        with_next = np.append((response[1:] * spread[:-1]).sum(axis=1), 0.0)
        variance = given.variance + (response * spread).sum(axis=1)
        return Moments(mode.values, variance, given.next_covariance + with_next, with_fixed)

    # Products with the Jacobian, which is J - ZM

    def jacobian_parts(
        self, point: LikelihoodPoint, matrix: Array
    ) -> Iterator[tuple[Array, Array]]:
        followed = _mode_at(point).response @ self.layout.to_raw(matrix)[:-1]
        parts = Likelihood.jacobian_parts(self, point, matrix)
        for number, (rows, product) in enumerate(parts):
            product -= self._by_row(followed, number)
            yield rows, product

    def residual_sums(self, point: LikelihoodPoint, matrix: Array) -> Array:
        """Return the weighted sums of (J - ZM) ``matrix`` by state. They are QM ``matrix``."""
        mode = _mode_at(point)
        followed = mode.response[: len(self.labels)] @ self.layout.to_raw(matrix)[:-1]
        return np.column_stack([mode.prior.times(column) for column in followed.T])

    def latent_fit(self, point: LikelihoodPoint, scores: Array) -> Array:
        mode, ones = _mode_at(point), np.ones(len(scores))
        sums = np.zeros((len(mode.joint_step), scores.shape[1]))
        for places in (self.of_rows, self._intercepts):
            kalman.add_weighted(places, ones, np.ascontiguousarray(scores, dtype=float), sums)
        steps = mode.joint.solve(sums)
        return steps.take(self.of_rows, axis=0) + steps.take(self._intercepts, axis=0)
