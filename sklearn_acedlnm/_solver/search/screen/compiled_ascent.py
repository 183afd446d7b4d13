"""One ascent of a screen's LAML. It is compiled whole, since a fit takes hundreds of short steps.

Up to a constant, and with H the penalized Gauss-Newton matrix on the tangent space,

    LAML = l(a, c) - sum(precision * coef^2) / 2 + sum(rank * log lambda) / 2 - log det(H) / 2.

The whole model finds the mode anew for every lambda. Here the lambdas and the weights each take one
step in turn, which is cruder but is enough to tell modes apart. f is linear in c, so c is always at
its optimum for the current a: variable projection (Golub and Pereyra 1973, SIAM J. Numer. Anal. 10,
413-432).
"""

import math
from typing import NamedTuple

import numpy as np

from ...._common.aliases import Array
from ...._jit import kernel, subroutine
from ...kernels import clear
from ..basins import Basins, IterateTable, nears_maximum, was_visited
from .derivatives import (
    CurveEquations,
    QuadraticLikelihood,
    TermDerivatives,
    WeightSums,
    curve_equations,
    term_derivatives,
)
from .steps import (
    Smoothing,
    StepRoom,
    TermPrior,
    fit_curve,
    newton_step,
    set_precision,
    update_smoothing,
)

MAX_STEPS = 40  # bounds the cost of a start that wanders; its highest iterate still counts
# An ascent ends when a step promises less LAML than this. It is well under `SAME_LAML`, the least
# difference on which the search acts.
SMALL_GAIN = 0.05
# The shares of a Newton step that are tried until one gains. The last keeps the weights, so that
# the lambdas can still move.
_STEP_FRACTIONS = (1.0, 0.4, 0.15, 0.05, 0.0)
_TINY = 1e-300  # keeps a step of no length from a division by zero


class AscentRules(NamedTuple):
    """How an ascent may move, and when it may end early."""

    settled: bool  # whether the lambdas may rise from the first step
    max_turn: float  # `MAX_TURN`
    enough: float  # a LAML above this ends it


class AscentEnd(NamedTuple):
    """How an ascent ended."""

    n_iterates: int  # 0 if the first step failed
    is_known: bool  # whether it stopped in the basin of an earlier ascent


class AscentRoom(NamedTuple):
    """The arrays that an ascent works in. One set serves all the ascents on a model, in turn."""

    equations: CurveEquations
    sums: WeightSums
    derivatives: TermDerivatives
    algebra: StepRoom
    precision: Array  # (n_coef,)
    step: Array  # (n_coef,)
    stretch: Array  # (n_lambdas,): that of `Smoothing`

    @classmethod
    def empty(cls, likelihood: QuadraticLikelihood, prior: TermPrior) -> "AscentRoom":
        n_lambdas, n_coef = prior.penalties.shape
        return cls(
            equations=CurveEquations.empty(likelihood),
            sums=WeightSums.empty(likelihood),
            derivatives=TermDerivatives.empty(n_coef),
            algebra=StepRoom.empty(prior.n_weights, n_coef),
            precision=np.zeros(n_coef),
            step=np.empty(n_coef),
            stretch=np.empty(n_lambdas),
        )


@subroutine
def _turn(start: Array, step: Array, share: float, weights: Array) -> None:
    """Write the a of ``start + share * step`` to ``weights``, brought back to unit length."""
    squared_length = 0.0
    for i in range(len(weights)):
        weights[i] = start[i] + share * step[i]
        squared_length += weights[i] * weights[i]
    for i in range(len(weights)):
        weights[i] /= math.sqrt(squared_length)


@kernel
def ascend(
    likelihood: QuadraticLikelihood,
    prior: TermPrior,
    room: AscentRoom,
    coef: Array,
    log_lambda: Array,
    rules: AscentRules,
    basins: Basins,
    path: IterateTable,
) -> AscentEnd:
    """Ascend from ``log_lambda`` and the weights in ``coef``, whose equations are in ``room``.

    Both vectors are overwritten, and each iterate is written to a row of ``path``. A numerical
    failure ends the ascent at the last sound iterate.
    """
    n_weights, n_coef, n_lambdas = prior.n_weights, len(coef), len(log_lambda)
    weights, curve = coef[:n_weights], coef[n_weights:]  # views
    equations, sums, derivatives, algebra, precision, step, stretch = room
    clear(stretch)
    smoothing, settled = Smoothing(log_lambda, stretch), rules.settled

    # 1. Fit f to the starting weights.
    set_precision(prior, log_lambda, coef, precision)
    objective = fit_curve(equations, weights, precision, curve, algebra.curve_root)

    for n in range(len(path.laml)):
        if not math.isfinite(objective):
            return AscentEnd(n, False)
        start_is_known = n == 0 and was_visited(basins, coef, log_lambda)

        # 2. Record the iterate, and differentiate there. Its LAML still lacks the determinant.
        laml = objective
        for i in range(n_coef):
            path.coef[n, i] = coef[i]
        for j in range(n_lambdas):
            path.log_lambda[n, j] = log_lambda[j]
            laml += 0.5 * prior.ranks[j] * log_lambda[j]
        term_derivatives(likelihood, equations, curve, precision, sums, derivatives)

        # 3. Update the lambdas. That gives the determinant at the old ones on the way.
        update = update_smoothing(prior, derivatives, coef, precision, smoothing, settled, algebra)
        settled = update.settled
        laml -= 0.5 * update.log_determinant
        to_beat = objective - set_precision(prior, log_lambda, coef, precision)

        # 4. Find the Newton step under the new lambdas, and what both moves promise.
        gain = update.gain + newton_step(prior, derivatives, coef, precision, step, algebra)
        if not math.isfinite(laml + gain):
            return AscentEnd(n, False)
        path.laml[n] = laml

        # 5. Stop if the end is known, or is reached.
        if start_is_known or nears_maximum(basins, coef, laml, gain):
            return AscentEnd(n + 1, True)
        if gain < SMALL_GAIN or laml > rules.enough:
            return AscentEnd(n + 1, False)

        # 6. Turn the weights along the step and refit f, backtracking until the objective rises.
        squared_turn = _TINY
        for i in range(n_weights):
            squared_turn += step[i] * step[i]
        longest = min(1.0, rules.max_turn / squared_turn**0.5)
        for fraction in _STEP_FRACTIONS:
            _turn(path.coef[n], step, fraction * longest, weights)
            if was_visited(basins, coef, log_lambda):  # asked here, it saves a pass over the rows
                return AscentEnd(n + 1, True)
            curve_equations(likelihood, weights, equations)
            objective = fit_curve(equations, weights, precision, curve, algebra.curve_root)
            if objective > to_beat or math.isnan(objective):
                break
    return AscentEnd(len(path.laml), False)
