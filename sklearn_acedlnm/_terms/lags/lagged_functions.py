"""Functions of the exposure at every lag of many histories, from which a cross-basis is summed."""

from collections.abc import Callable, Iterator

import pandas as pd

from ..._common.aliases import Array

# Neighbouring rows hold the same exposures at other lags. So the functions are evaluated once for
# each distinct exposure among about this many.
_EXPOSURES = 60_000
_BATCH_CELLS = 180_000  # the size of what is yielded, which is to stay in the processor's cache


def lagged_functions(
    functions: Callable[[Array], Array], features: Array
) -> Iterator[tuple[slice, Array]]:
    """Yield runs of rows, with their ``functions`` as (n_functions, n_lags, n_rows).

    ``features`` is (n_rows, n_lags), and ``functions`` gives a row for each of some exposures.
    """
    n_lags = features.shape[1]
    n_evaluated = max(_EXPOSURES // n_lags, 1)
    for start in range(0, len(features), n_evaluated):
        exposures = features[start : start + n_evaluated].T
        codes, distinct = pd.factorize(exposures.ravel(), use_na_sentinel=False)
        codes, values = codes.reshape(exposures.shape), functions(distinct).T.copy()
        n_yielded = max(_BATCH_CELLS // (n_lags * len(values)), 1)
        for first in range(0, codes.shape[1], n_yielded):
            own = codes[:, first : first + n_yielded]
            yield slice(start + first, start + first + own.shape[1]), values.take(own, axis=1)
