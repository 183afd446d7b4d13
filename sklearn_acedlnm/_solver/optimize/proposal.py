"""The step that an ascent tries next: the maximum of a quadratic model of LAML, within a box.

`Proposer.propose` lists the steps. Two things differ from the textbook's method (Nocedal and
Wright 2006, chapters 4 and 6).

The parameters are the log lambdas, then those of any process, and last psi: log theta, or the log
of the family's dispersion. W is the weights of P-IRLS, and J the linear predictor's Jacobian.

**Limits.** Lambda = infinity (a straight f), theta = infinity (Poisson counts) and a process with
no variance are ordinary results. Near such a limit LAML is flat in log lambda, where Newton's
method would creep, but close to quadratic in 1 / lambda. So the model's coordinate there is not
the step s in the logarithm, but the relative fall of the reciprocal:

    u = 1 - exp(-s),    s = -log(1 - u).

The limit is at u = 1. It is reached in one or two steps, and left again if the data come to ask
for that. At s = 0 the slope in u is the slope in s, and the curvature (minus the second
derivative) in u is that in s less the slope.

**Levels.** Each level of ``by`` has its own trust region and secants: see `Elements`.

Unless a comment derives it, a constant here is a judgement. It trades the number of trials against
the chance that one is wasted, and does not enter LAML.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..._common.aliases import Array
from ..algebra import NO_GROUP, Penalties
from .laml import Evaluation
from .parameters import PROCESS_PRECISION, PSI
from .problem import Problem
from .quadratic import bfgs_update, bounded_newton, made_definite

# The longest steps, in log lambda.
MAX_STEP = 3.0  # a factor of 20 in lambda
MAX_LEVEL_STEP = 1.5  # shorter, since one level that overshoots wastes the step of all
MAX_LAG_STEP = 1.5  # likewise, since w follows the lambdas of its term along a curve
MAX_STEP_TO_LIMIT = 8.0  # longer, since little is left there for a larger lambda to change

# Thresholds for `Proposer._distance_to_limits`, which for a penalty is in degrees of freedom.
NEAR_LIMIT_DF = 0.3  # with fewer left, the coordinate is the reciprocal
NEAR_LIMIT_SHARE = 0.1  # the same for theta, whose distance is mu / (mu + theta)
AT_LIMIT_DF = 0.05  # with fewer, LAML is taken as quadratic in the reciprocal over any distance
SPENT_DF = 0.05  # times ``tol``; with fewer, a larger lambda could not gain ``tol``
ROUNDING_DF = 1e-10  # with no more than this, the data say nothing of a penalty
LEAST_DF = 1e-12  # rounding can leave a df below zero, which has no logarithm

# The floor under the curvature: see `_curvature_floor`.
FLOOR_DF = 0.5  # the floor grows with the df up to this
LOWEST_FLOOR = 0.02  # the share of the floor that is left where LAML has no slope
LEAST_JOINT_EIGENVALUE = 1e-3  # after the elements' separate updates; low, so as to keep them

N_SECANTS = 4  # how many earlier points correct the curvature
SECANT_REACH = 1.0  # in log lambda; gradients from further away say little of the curvature here
IDLE_SHARE = 1e-3  # a parameter with less of its element's gain does not count in a step's length


class Elements:
    """The parameters, divided into sets that hardly interact.

    The lambdas of one level of ``by`` hardly interact with those of another. So they form an
    element, as in a partially separable function (Nocedal and Wright 2006, section 7.4), and a
    level with an awkward LAML does not slow the rest. All other parameters are element 0, which
    in most models is the only one.

    Attributes
    ----------
    of_parameters : ndarray of shape (n_parameters,)
        The element of each parameter.
    groups : ndarray of shape (n_elements,)
        The group of coefficients that each element penalizes; `NO_GROUP` for element 0.
    is_level : ndarray of shape (n_elements,)
        True for all but element 0.
    largest_radius : ndarray of shape (n_elements,)
        The radius with which each trust region begins, and beyond which it does not grow.
    """

    def __init__(self, penalties: Penalties, n_parameters: int) -> None:
        groups = np.full(n_parameters, NO_GROUP)
        groups[: penalties.n_penalties] = penalties.groups
        self.groups, self.of_parameters = np.unique(groups, return_inverse=True)
        self.is_level = self.groups != NO_GROUP
        self.has_levels = len(self.groups) > 1
        self.largest_radius = np.where(self.is_level, MAX_LEVEL_STEP, MAX_STEP)

    def sums(self, values: Array) -> Array:
        """Add up a number of each parameter, by element."""
        return np.bincount(self.of_parameters, values)

    def maxima(self, values: Array) -> Array:
        """Return the largest of a non-negative number of each parameter, by element."""
        largest = np.zeros(len(self.groups))
        np.maximum.at(largest, self.of_parameters, values)
        return largest


class Proposal(NamedTuple):
    """A step to try."""

    step: Array  # (n_parameters,), to be added to the parameters
    gain: float  # g'step, with u for s near a limit; twice the model's gain, if no bound is met
    length: Array  # (n_elements,); the radius, times the share of it that the step uses


class _SecantPoint(NamedTuple):
    """What is kept of an earlier `Evaluation`, whose arrays by row would fill the memory."""

    parameters: Array
    gradient: Array
    curvature: Array


class Proposer:
    """Proposes the steps of one ascent, and remembers a few earlier gradients."""

    def __init__(self, problem: Problem, elements: Elements, tol: float) -> None:
        self.box, self.elements, self.tol = problem.box, elements, tol
        self.components = problem.criterion.components
        self.psi_is_theta = problem.family.extra == "theta"
        # The lambdas of lag terms, except in levels, whose radii are short already.
        self.turns_weights = np.zeros(len(elements.of_parameters), bool)
        self.turns_weights[problem.lag_term_penalties] = True
        self.turns_weights &= ~elements.is_level[elements.of_parameters]
        self.secant_points: deque[_SecantPoint] = deque(maxlen=N_SECANTS)

    def remember(self, evaluation: Evaluation) -> None:
        """Keep a point's gradient, to correct the curvature at later points."""
        self.secant_points.append(
            _SecantPoint(evaluation.parameters, evaluation.gradient, evaluation.curvature)
        )

    def propose(self, current: Evaluation, radius: Array) -> Proposal:
        """Return the step from ``current``, given the ``radius`` of each element.

        1. Find the parameters that are near an infinite limit; their coordinate is u, not s.
        2. Turn the radii and the parameters' own limits into a box, low <= step <= high.
        3. Build a positive definite curvature B.
        4. Maximize g'step - step'B step / 2 in the box, where g is the gradient of LAML.
        5. Convert each u to s, and measure how much of each radius the step uses.
        """
        elements = self.elements

        # 1. A dispersion has no limit of this kind, so psi can be near one only if it is log theta.
        df = self._distance_to_limits(current)
        near_limit = df < NEAR_LIMIT_DF
        near_limit[PSI] = self.psi_is_theta and df[PSI] < NEAR_LIMIT_SHARE

        # 2.
        radius = radius[elements.of_parameters]
        up, down = self._reach(radius, df, near_limit)
        low, high = self._bounds(current.parameters, up, down, df, near_limit)

        # 3. and 4. Each coordinate is multiplied by its ``scale``, which gives B a unit diagonal.
        matrix, scale = self._curvature(current, df, near_limit)
        gradient = current.gradient / scale
        step = bounded_newton(matrix, gradient, low * scale, high * scale)
        gain = max(float(gradient @ step), 0.0)
        step /= scale

        # 5. A parameter that drifts far for no gain must not make the step look long.
        step[near_limit] = -np.log1p(-step[near_limit])
        used = np.abs(step / np.where(step > 0, up, down))
        gains = current.gradient * step
        counted = np.abs(gains) > IDLE_SHARE * np.abs(elements.sums(gains))[elements.of_parameters]
        return Proposal(step, gain, elements.maxima(radius * used * counted))

    def _distance_to_limits(self, current: Evaluation) -> Array:
        """Return, for each parameter, a number that falls like exp(-parameter) near its limit.

        For a penalty that is the degrees of freedom that it could still remove, so all are called
        ``df``. For theta it is the elasticity of the information, about mu / (mu + theta).
        """
        of_process = []
        if current.moments is not None:
            # The process has no df to say that it has faded out. Use its variance divided by that
            # variance's standard error, which is the square root of the curvature. A penalty with
            # d df in one direction has a curvature of d^2 / 2, so the 2 puts both on one scale.
            curvature = current.curvature[PROCESS_PRECISION, PROCESS_PRECISION]
            of_process = [np.sqrt(2 * abs(curvature)), np.inf]  # its memory has no such limit
        df = np.concatenate([current.penalized_df, of_process, [current.elasticity]])
        df[self.components] = np.inf  # their prior keeps them from the limit
        return np.maximum(df, LEAST_DF)

    def _reach(self, radius: Array, df: Array, near_limit: Array) -> tuple[Array, Array]:
        """Return how far each parameter may rise and fall in the logarithm, given its radius."""
        at_full_radius = radius == self.elements.largest_radius[self.elements.of_parameters]
        up = np.where(near_limit & at_full_radius, MAX_STEP_TO_LIMIT, radius)
        # A fall of -log(df) brings about one df back, so one step of `MAX_STEP` can leave the
        # limit. A level's longest step goes half as far.
        down = np.where(near_limit, np.maximum(-np.log(df), 1.0) * radius / MAX_STEP, up)
        share = np.where(self.turns_weights & ~near_limit, MAX_LAG_STEP / MAX_STEP, 1.0)
        return share * up, share * down

    def _bounds(
        self, parameters: Array, up: Array, down: Array, df: Array, near_limit: Array
    ) -> tuple[Array, Array]:
        """Return the lowest and the highest step, in the coordinates of the quadratic model."""
        high = np.minimum(self.box.upper - parameters, up)
        low = np.maximum(self.box.lower - parameters, -down)

        # A rise of s leaves df exp(-s). Rise no further than to `SPENT_DF`, and within a factor
        # of e of that, not at all.
        to_spent = np.log(df / (SPENT_DF * self.tol))
        high[near_limit] = np.minimum(high, np.where(to_spent > 1, to_spent, 0.0))[near_limit]
        high[near_limit] = -np.expm1(-high[near_limit])  # from s to u
        low[near_limit] = -np.expm1(-low[near_limit])

        # Where the gradient is only rounding error, the parameter stays. psi, the last, is exempt.
        informed = df[:PSI] > ROUNDING_DF
        high[:PSI] *= informed
        low[:PSI] *= informed
        return low, high

    def _curvature(self, current: Evaluation, df: Array, near_limit: Array) -> tuple[Array, Array]:
        """Return B / outer(scale, scale), which is positive definite, and that scale."""
        # a. Begin with the working model's curvature, converted from s to u near a limit.
        curvature = current.curvature - np.diag(near_limit * current.working_gradient)

        # b. Scale it to a unit diagonal, and cut the ties of fixed parameters to the others.
        floor = _curvature_floor(df, current.gradient)
        scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), floor))
        factors = self.box.free / scale
        curvature *= np.outer(factors, factors)
        np.fill_diagonal(curvature, 1.0)

        # c. Make the model concave.
        matrix = made_definite(curvature)

        # d. The working model holds W and J fixed. Learn what it misses from earlier gradients.
        for earlier in self.secant_points:
            matrix = self._secant_update(matrix, scale, current, earlier, df, near_limit)
        if self.elements.has_levels:  # blocks that are each definite need not be so together
            matrix = made_definite(matrix, LEAST_JOINT_EIGENVALUE)
        return matrix, scale

    def _secant_update(
        self,
        matrix: Array,
        scale: Array,
        current: Evaluation,
        earlier: _SecantPoint,
        df: Array,
        near_limit: Array,
    ) -> Array:
        """Correct B towards the secant equation, B (x_earlier - x) = g - g_earlier."""
        offset = earlier.parameters - current.parameters
        # An element is updated if the earlier point is near. A parameter that is at its limit in
        # both points is near, however far apart they are in the logarithm.
        at_limit = near_limit & (df * np.exp(-np.minimum(offset, 0.0)) < AT_LIMIT_DF)
        near = self.elements.maxima(np.abs(offset) * ~at_limit) <= SECANT_REACH
        if not near[0]:  # every level depends on element 0
            return matrix

        # The secant gives the mean curvature along the way, and we want that at this end. Allow
        # for the known change in the working model's. Near a limit, convert to u: ds/du = exp(s).
        drift = 0.5 * (current.curvature - earlier.curvature) @ (offset * ~near_limit)
        gradient = np.where(near_limit, earlier.gradient * np.exp(offset), earlier.gradient - drift)
        step = np.where(near_limit, -np.expm1(-offset), offset) * scale
        change = self.box.free * (current.gradient - gradient) / scale
        return bfgs_update(matrix, step, change, self.elements.of_parameters, near)


def _curvature_floor(df: Array, gradient: Array) -> Array:
    """Return the least curvature to assume, so that one near zero does not give a wild step.

    A penalty with d df in one direction is expected to have a curvature of d^2 / 2, and the floor
    is half of that. But where LAML levels off, its curvature is about its slope, and the floor
    would slow the way. So there the slope takes its place.
    """
    floor = np.minimum(df, FLOOR_DF) ** 2 / 4
    return np.clip(np.abs(gradient), LOWEST_FLOOR * floor, floor)
