"""The score of a model with a latent process, as a sum of terms that the model leaves uncorrelated.

That score is J'V^-1 r, for the residuals r from the fixed part and their covariance V. Taken row
by row as (V^-1 J) r, its terms are negatively correlated for as long as the process remembers.
Bartlett's weights cut that short, and so overstate the variance. Here each row instead multiplies
J, less what the process has taken up so far, by the error of the process's forecast: the
prediction error decomposition (Durbin and Koopman 2012, sections 2.4 and 7.2). A sandwich of those
terms is prewhitened (Andrews and Monahan 1992), and has only the model's faults left to find.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..._typing import Array
from ..latent import ProcessPrior, ProfileLikelihood, kalman
from ..likelihood import WorkingModel

Run = tuple[Array, Array]  # the positions of some rows, and a matrix with one row for each


def score_terms(working: WorkingModel, columns: Array) -> Array:
    """Return each row's term of the score of ``columns``, which are net of the fitted model."""
    rows, terms = np.arange(len(columns)), np.array(columns, dtype=float, order="C")
    return next(_terms(working, [[(rows, terms)]]))[1]


def coefficient_score_terms(working: WorkingModel, matrix: Array) -> Iterator[Run]:
    """Yield `score_terms` of J ``matrix``, in the runs of rows of ``jacobian_parts``."""
    likelihood = working.likelihood
    parts = likelihood.jacobian_parts(working.point, matrix)
    if not (isinstance(likelihood, ProfileLikelihood) and likelihood.n_process_parameters):
        return _terms(working, ([part] for part in parts))
    sizes = (sum(len(each.numbers) for each in series.segments) for series in likelihood.series)
    return _terms(working, (list(islice(parts, size)) for size in sizes))


def _terms(working: WorkingModel, batches: Iterable[list[Run]]) -> Iterator[Run]:
    """Turn columns less their smoothed process into terms, in place. A batch has whole series."""
    likelihood, mode, residuals = working.likelihood, working.point.latent, working.score
    if not (mode and isinstance(mode.prior, ProcessPrior)):
        for batch in batches:
            yield from ((rows, np.multiply(m, residuals[rows, None], out=m)) for rows, m in batch)
        return
    assert isinstance(likelihood, ProfileLikelihood)
    link, states, weight = mode.prior.link, likelihood.of_rows, working.inflation * working.weight
    predicted = mode.factor.growth / np.maximum(mode.weight, 1e-300)  # the filter's variances
    filtered = predicted / (1 + mode.factor.growth)

    # Going backwards, these sums say what later rows added to each smoothed state.
    later = likelihood.by_state(working.inflation * residuals)
    kalman.smooth_columns(link, later[:, None])
    residuals = residuals + working.weight * (predicted * later)[states]
    for batch in batches:
        first = min(states[rows].min() for rows, _ in batch)
        stop = max(states[rows].max() for rows, _ in batch) + 1
        sums = np.zeros((stop - first + 1, batch[0][1].shape[1]))
        for rows, matrix in batch:
            kalman.add_weighted(states[rows] - first, weight[rows], matrix, sums)
        kalman.smooth_columns(link[first:], sums)
        sums[1:] *= (filtered[first:stop] * link[first + 1 : stop + 1])[:, None]
        for rows, matrix in batch:
            matrix += sums[states[rows] - first + 1]
            yield rows, np.multiply(matrix, residuals[rows, None], out=matrix)
