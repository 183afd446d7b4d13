"""The score of a model with a latent process, as a sum of terms that the model leaves uncorrelated.

That score is J'V^-1 r, for the residuals r from the fixed part and their covariance V. Taken row
by row as (V^-1 J) r, its terms are negatively correlated for as long as the process remembers.
Bartlett's weights cut that short, and so overstate the variance. Here each row instead multiplies
J, less what the process has taken up so far, by the error of the process's forecast: the
prediction error decomposition (Durbin and Koopman 2012, sections 2.4 and 7.2). A sandwich of those
terms is prewhitened (Andrews and Monahan 1992), and has only the model's faults left to find.

Without a process, a row's term is simply its row of J times its score.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..._common.aliases import Array
from ..latent import CrossedLikelihood, ProcessPrior, ProfileLikelihood, kalman
from ..likelihood import WorkingModel

# The positions of some rows, of shape (n,), and a matrix with one row for each, (n, n_columns).
RowsWithMatrix = tuple[Array, Array]


def forecast_errors(working: WorkingModel) -> Array:
    """Return the weighted error of the process's forecast of each row; without one, its score."""
    likelihood, mode, score = working.likelihood, working.point.latent, working.score
    if not (mode and isinstance(mode.prior, ProcessPrior)):
        return score
    assert isinstance(likelihood, ProfileLikelihood)
    # Give back to each row's score what its own and later rows added to its smoothed state.
    predicted = mode.factor.growth / np.maximum(mode.weight, 1e-300)
    later = likelihood.by_state(working.inflation * score)
    kalman.smooth_columns(mode.prior.link, later[:, None])
    return score + working.weight * (predicted * later)[likelihood.of_rows]


def score_terms(working: WorkingModel, columns: Array) -> Array:
    """Return each row's term of the score of ``columns``, which are net of the fitted model."""
    whole = np.arange(len(columns)), np.array(columns, dtype=float, order="C")
    _, terms = next(_into_terms(working, [[whole]]))
    return terms


def coefficient_score_terms(working: WorkingModel, matrix: Array) -> Iterator[RowsWithMatrix]:
    """Yield `score_terms` of J ``matrix``, in the runs of rows of ``jacobian_parts``."""
    likelihood = working.likelihood
    parts = likelihood.jacobian_parts(working.point, matrix)
    if not (isinstance(likelihood, ProfileLikelihood) and likelihood.n_process_parameters):
        return _into_terms(working, ([part] for part in parts))
    if isinstance(likelihood, CrossedLikelihood):  # it knows the sums, so no rows need be held
        sums = likelihood.residual_sums(working.point, matrix)
        return _batch_terms(working, parts, forecast_errors(working), sums, first=0)
    # There is a part for each chunk, and a batch takes all the chunks of whole series.
    sizes = (sum(len(each.numbers) for each in series.segments) for series in likelihood.series)
    return _into_terms(working, (list(islice(parts, size)) for size in sizes))


def _into_terms(
    working: WorkingModel, batches: Iterable[list[RowsWithMatrix]]
) -> Iterator[RowsWithMatrix]:
    """Turn columns less their smoothed process into terms, in place. A batch has whole series."""
    likelihood, mode, errors = working.likelihood, working.point.latent, forecast_errors(working)
    if not (mode and isinstance(mode.prior, ProcessPrior)):
        for batch in batches:
            for rows, matrix in batch:
                matrix *= errors[rows, None]
                yield rows, matrix
        return
    assert isinstance(likelihood, ProfileLikelihood)
    states, weight = likelihood.of_rows, working.inflation * working.weight
    for batch in batches:
        first = min(states[rows].min() for rows, _ in batch)
        stop = max(states[rows].max() for rows, _ in batch) + 1
        _, any_matrix = batch[0]
        sums = np.zeros((stop - first, any_matrix.shape[1]))
        for rows, matrix in batch:
            kalman.add_weighted(states[rows] - first, weight[rows], matrix, sums)
        yield from _batch_terms(working, batch, errors, sums, first)


def _batch_terms(
    working: WorkingModel, batch: Iterable[RowsWithMatrix], errors: Array, sums: Array, first: int
) -> Iterator[RowsWithMatrix]:
    """Do `_into_terms` for one batch, given its weighted ``sums`` by state from the ``first`` on.

    The fit has the smoothed states, which use all rows. The terms need the filter's, which use no
    later rows. The two differ by a variance of the filter, times a sum of weighted residuals that
    runs backwards in time and decays with the process's correlation.
    """
    likelihood, mode, own = (
        working.likelihood,
        working.point.latent,
        slice(first, first + len(sums)),
    )
    assert (
        isinstance(likelihood, ProfileLikelihood) and mode and isinstance(mode.prior, ProcessPrior)
    )

    # 1. The filter's variance of each state, after it has seen that state's rows.
    growth, link = mode.factor.growth[own], mode.prior.link
    filtered = growth / np.maximum(mode.weight[own], 1e-300) / (1 + growth)

    # 2. The backward sums for each column, over strictly later states.
    kalman.smooth_columns(link[first:], sums)
    from_later = np.pad(sums[1:], ((0, 1), (0, 0)))
    from_later *= (filtered * link[1:][own])[:, None]

    # 3. Give those back to the columns, and multiply by the errors.
    for rows, matrix in batch:
        matrix += from_later[likelihood.of_rows[rows] - first]
        matrix *= errors[rows, None]
        yield rows, matrix
