"""The outer iteration: maximize LAML over the parameters, from one start.

It is a trust-region Newton method (Nocedal and Wright 2006, chapter 4). `Ascent.advance` lists its
steps, and `proposal` says how each trial step is computed.

Unless a comment derives it, a constant here is a judgement. It trades the number of trials against
the chance that one is wasted, and does not enter LAML.
"""

import numpy as np

from ..._common.aliases import Array
from ..likelihood import Expansion, NumericalFailure
from .laml import Evaluation
from .problem import Problem
from .proposal import MAX_STEP, Elements, Proposer

# The radius of a trust region, in log lambda. The textbook's factors are 2 and 0.25; these are a
# little bolder both ways, since each trial costs passes over the rows.
RADIUS_GROWTH = 2.5  # times the radius, after a step that is taken
RADIUS_SHRINKAGE = 0.35  # times the length of a step that failed
LEAST_RADIUS_KEPT = 0.1  # a step that is taken leaves a level at least this share of its radius
CLOSED_RADIUS = 1e-4  # a region this small lets lambda change by 0.01%, and counts as closed
HOPELESS_RADIUS = 0.01 * CLOSED_RADIUS  # when all are this small, the ascent gives up
ON_BOUNDARY = 0.99  # a step that is this share of its radius was cut short by the region

# How closely a mode is found. The Newton decrement of the inner iteration bounds the error in
# LAML, which need only be small beside the gain that the step promises.
TRIAL_DECREMENT = 0.03  # as a share of that gain, for a trial
SUSPECT_DECREMENT = 0.01  # likewise; above this, a rough mode may be why a trial was rejected
RECHECK_DECREMENT = 1e-3  # likewise; such a mode is refined to this
LOOSEST_DECREMENT = 0.3  # the most, however large the gain
TIGHTEST_DECREMENT = 1e-3  # the least that a trial asks for, as a share of ``tol``

# Reading a change in LAML.
LAML_ROUNDING = 1e-9  # a smaller fall is rounding error, and does not reject a trial
JUMP_OVER_GAIN = 10.0  # a trial that loses this many times its promised gain has changed modes
JUMP_OVER_DECREMENT = 100.0  # so has a refinement that loses this many times the decrement
PAPER_FLAT_SLOPE = 1e-3  # gain over radius, below which the paper's criterion counts as level

# Finding the levels of ``by`` whose steps were too long.
LEVEL_LOSS = 0.01  # in a step that is taken, those that lost this share of the promised gain
EXPLAINED_FALL = 0.5  # gradients that account for this share of a fall can assign the blame,
BLAMED_LOSS = 0.1  # which goes to those that lost this share of the largest loss;
BLAMED_TURN = 0.25  # or else to those whose w turned half as far as any, in squared distance


class Ascent:
    """The state of one ascent of LAML. Call `advance` until it is `finished`.

    Attributes
    ----------
    current : Evaluation
        LAML at the parameters that were last accepted.
    proposal : Proposal
        The step that the next call of `advance` will try.
    radius : ndarray of shape (n_elements,)
        The trust region of each of the `Elements`. Most models have just one.
    failed : bool
        Whether the mode at the current parameters could not be found.
    """

    def __init__(self, problem: Problem, start: Expansion, parameters: Array, tol: float) -> None:
        criterion = problem.criterion
        self.criterion, self.tol = criterion, tol
        self.elements = Elements(criterion.penalties, len(parameters))
        self.proposer = Proposer(problem, self.elements, tol)
        self.radius = self.elements.largest_radius
        self.loosest_decrement = LOOSEST_DECREMENT
        self.n_iter, self.failed = 0, False
        mode = criterion.finder.solve(start, criterion.precision(parameters), LOOSEST_DECREMENT)
        self.current = criterion.evaluate(parameters, mode)
        self._propose()

    @property
    def gain(self) -> float:
        """The rise in LAML that the next step promises, to first order: see `Proposal`."""
        return self.proposal.gain

    @property
    def converged(self) -> bool:
        """Say whether the mode is found closely, and no step can gain ``tol``.

        LAML jumps where a mode of the likelihood ceases to exist, and its maximum can lie on that
        edge. The slope is not zero there, but the trust region closes, which counts as converged.
        """
        mode = self.current.mode
        if not mode.converged or mode.decrement > self.tol:
            return False
        closed = self.radius < CLOSED_RADIUS
        if self.criterion.poles is not None and closed.any():
            # This is laml="paper", whose exact Hessian is singular on such an edge. Its criterion
            # rises without bound there, so it must also be level.
            return self.gain < PAPER_FLAT_SLOPE * self.radius.min()
        # Near a limit this is g's and not the smaller g'u, which makes the test the stricter.
        gains = self.elements.sums(self.current.gradient * self.proposal.step)
        # A small region allows only a small gain. Count what a step of `MAX_STEP` would promise.
        cut_short = self.proposal.length >= ON_BOUNDARY * self.radius
        gains[cut_short] = np.abs(gains * MAX_STEP / self.radius)[cut_short]
        return bool(gains[~closed].sum() < self.tol)

    @property
    def finished(self) -> bool:
        """Say whether more steps would be of no use, with or without convergence."""
        return self.failed or self.converged or self.radius.max() < HOPELESS_RADIUS

    def advance(self) -> None:
        """Take one step, or learn that the step was too long.

        Write x for the parameters, V(x) for LAML and g for its gradient. The step s has already
        been proposed: it maximizes the quadratic model V + g's - s'Bs / 2 within the trust region,
        and promises the gain g's (near an infinite limit, in the coordinate u of `proposal`). V(x)
        needs the mode of the coefficients at x, and is only as exact as that mode.

        1. If the current mode is too rough to judge so small a gain, refine it and go to 5.
        2. Find the mode at x + s, and evaluate V(x + s).
        3. If V(x + s) >= V(x), move to x + s and widen the region.
        4. If not, stay at x and shrink the region to a share of the length of s.
        5. Propose the next step.
        """
        self.n_iter += 1
        current, gain = self.current, self.gain
        # Modes are found roughly far from the maximum, and more closely as the gains dwindle.
        tolerance = max(TRIAL_DECREMENT * gain, TIGHTEST_DECREMENT * self.tol)
        tolerance = min(tolerance, self.loosest_decrement)

        if current.mode.decrement > max(gain, self.tol) or not current.mode.converged:
            # 1. The error in V(x) may be larger than the gain.
            self._refine_mode(tolerance)
        else:
            # 2. The only costly part: a few passes over the rows.
            trial = self._try_step(tolerance)
            if (
                trial is not None
                and trial.mode.converged
                and trial.value > current.value - LAML_ROUNDING
            ):
                self._accept(trial)  # 3.
            else:
                self._reject(trial)  # 4.
        self._propose()  # 5.

    def _try_step(self, tolerance: float) -> Evaluation | None:
        """Return LAML at the end of the proposed step, or None if it cannot be evaluated."""
        criterion = self.criterion
        parameters = self.current.parameters + self.proposal.step
        precision = criterion.precision(parameters)
        try:
            start = criterion.warm_start(self.current, parameters)
            mode = criterion.finder.solve(start, precision, tolerance)
            return criterion.evaluate(parameters, mode)
        except NumericalFailure:
            return None

    def _accept(self, trial: Evaluation) -> None:
        """Move to the trial, and widen the trust regions."""
        self.proposer.remember(self.current)
        radius = np.minimum(self.elements.largest_radius, RADIUS_GROWTH * self.radius)
        if self.elements.has_levels:
            # One element's loss can hide behind the gains of the others. Its region shrinks.
            lost = self._gains_by_element(trial) < -LEVEL_LOSS * self.gain
            radius = np.where(lost, RADIUS_SHRINKAGE * self.proposal.length, radius)
            radius = np.maximum(radius, LEAST_RADIUS_KEPT * self.radius)
            radius = np.where(self._closed_levels(), self.radius, radius)
        self.current, self.radius = trial, radius

    def _reject(self, trial: Evaluation | None) -> None:
        """Stay, shrink the regions whose steps were too long, and learn from the trial."""
        current, gain = self.current, self.gain
        shrunk = RADIUS_SHRINKAGE * self.proposal.length
        self.radius = np.where(self._at_fault(trial), shrunk, self.radius)
        # The trial's gradient tells of the curvature here, unless it belongs to another mode.
        if trial is not None and trial.value > current.value - JUMP_OVER_GAIN * gain:
            self.proposer.remember(trial)
        # The step may have been sound, and V(x) overstated.
        if current.mode.decrement > SUSPECT_DECREMENT * gain:
            self._refine_mode(RECHECK_DECREMENT * gain)

    def _refine_mode(self, tolerance: float) -> None:
        """Go on with the inner iteration at the current parameters, and evaluate LAML anew.

        Just beyond where a mode ceases to exist, the decrement is small all the same. An ascent
        that stops there falls to another mode when it is refined, and would climb back for ever.
        So after one such fall, every mode is found closely.
        """
        rough = self.current
        try:
            mode = self.criterion.finder.solve(
                rough.mode.expansion, rough.mode.precision, tolerance
            )
            self.current = self.criterion.evaluate(rough.parameters, mode)
        except NumericalFailure:
            self.failed = True
            return
        self.failed = not mode.converged
        fall = rough.value - self.current.value
        if fall > JUMP_OVER_DECREMENT * rough.mode.decrement + self.tol:
            self.loosest_decrement = TIGHTEST_DECREMENT * self.tol

    def _propose(self) -> None:
        # A closed level stays where it is. Its radius is not quite zero, since it is a divisor.
        radius = np.where(self._closed_levels(), 1e-300, self.radius)
        self.proposal = self.proposer.propose(self.current, radius)

    def _closed_levels(self) -> Array:
        """Say which elements are levels that have come to rest on the edge of a mode."""
        return (self.radius < CLOSED_RADIUS) & self.elements.is_level

    def _gains_by_element(self, trial: Evaluation) -> Array:
        """Split the change in LAML by the trapezoidal rule: (g(x) + g(x + s))'s / 2."""
        slopes = self.current.gradient + trial.gradient
        return 0.5 * self.elements.sums(slopes * self.proposal.step)

    def _at_fault(self, trial: Evaluation | None) -> Array:
        """Say which elements' steps were too long. If it is unclear, all that moved were."""
        if not self.elements.has_levels:
            return np.array([True])
        moved = self.proposal.length > 0
        if trial is None:
            return moved
        gains = self._gains_by_element(trial)
        change = trial.value - self.current.value  # negative, like the gains that are blamed
        if gains.sum() < EXPLAINED_FALL * change:
            fault = gains < BLAMED_LOSS * gains.min()
        else:  # the gradients do not explain the fall, so some weights jumped to another mode
            fault = self._turned_most(trial)
        fault &= moved
        return fault if fault.any() else moved

    def _turned_most(self, trial: Evaluation) -> Array:
        """Say which elements are levels whose lag weights moved far, compared with the others'."""
        spheres, is_level = self.criterion.finder.spheres, self.elements.is_level
        change = trial.mode.expansion.point.coef - self.current.mode.expansion.point.coef
        by_group = spheres.pattern.grouped(spheres.mask * change**2).sum(axis=1)
        turns = by_group[self.elements.groups]
        return (turns > BLAMED_TURN * turns[is_level].max()) & is_level
