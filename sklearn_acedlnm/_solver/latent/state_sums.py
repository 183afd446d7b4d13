"""Compiled sums by state, and the table by state that the pass for LAML's gradient fills.

In the kernels, ``states`` gives the state of each row of a chunk.
"""

from ..._common.aliases import Array
from ..._jit import kernel
from ..kernels import determinant

# The columns of the table, which has a row for each state. The first three are explained in
# `determinant`, whose kernel adds them up.
LOG_DETERMINANT = determinant.LOG_DETERMINANT
SCORE_BY_PSI = determinant.SCORE_BY_PSI
WITH_FIXED = determinant.WITH_FIXED
FORCES = slice(3, 5)  # the derivative of the state's gradient in each parameter of the process
N_DERIVATIVES = 5  # the columns so far, which are carried through to the coefficients
VARIANCE = 5  # the state's posterior variance
NEXT_COVARIANCE = 6  # its posterior covariance with the next state
N_COLUMNS = 7
TABLE_WIDTH = 8  # padded to a multiple of four, as `add_product` needs


@kernel
def add_coefficient_variance(response: Array, spread: Array, table: Array) -> None:
    """Add to the table what the coefficients' uncertainty adds to that of the states.

    That is the diagonal of M V M', and the diagonal beside it. ``response`` is a segment's rows of
    M, and ``spread`` of M V. Their last column stands for the row of M after the segment.
    """
    n_states, width = response.shape
    for t in range(n_states):
        own, following, own_spread = response[t], response[min(t + 1, n_states - 1)], spread[t]
        variance = covariance = 0.0
        for j in range(width):
            variance += own[j] * own_spread[j]
            covariance += following[j] * own_spread[j]
        table[t, VARIANCE] += variance
        table[t, NEXT_COVARIANCE] += covariance if t + 1 < n_states else own_spread[width - 1]


@kernel
def add_scores_and_weights(
    states: Array, score: Array, weight: Array, state_score: Array, state_weight: Array
) -> None:
    """Add each row's score and weight to those of its state."""
    for row in range(len(states)):
        state_score[states[row]] += score[row]
        state_weight[states[row]] += weight[row]


@kernel
def add_working_residuals(
    states: Array, score: Array, weight: Array, eta: Array, fixed: Array, out: Array
) -> None:
    """Add Z'W(z - ``fixed``) to ``out``, for the working response z = eta + score / W."""
    for row in range(len(states)):
        out[states[row]] += score[row] + weight[row] * (eta[row] - fixed[row])


@kernel
def shift_rows(
    states: Array, step: Array, eta: Array, score: Array, weight: Array, score_by_psi: Array
) -> float:
    """Move eta and the score by a step of the states; return the change in d loglik / d psi.

    The score and that change are right to first order.
    """
    change = 0.0
    for row in range(len(states)):
        shift = step[states[row]]
        eta[row] += shift
        score[row] -= weight[row] * shift
        change += score_by_psi[row] * shift
    return change
