"""The part of the predictor that some terms give, under a version of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._common.aliases import Array
from ..._terms import BasisTerm, ExposureTerm, FittedTerm, Linearization, Version, total


def steady_version(
    terms: Sequence[FittedTerm], values: Mapping[str, Array | float], levels: Mapping[str, int]
) -> Version:
    """Return the version in which some columns have always had these values."""
    histories = {
        exposure.name: exposure.histories(np.atleast_1d(values[exposure.name]))
        for term in terms
        if isinstance(term, ExposureTerm)
        for exposure in term.exposures
        if exposure.name in values
    }
    return Version(histories, values=values, levels=levels)


def summed_under(
    terms: Sequence[FittedTerm], version: Version, coef: Array, derivatives: bool = True
) -> Linearization:
    """Return the terms' sum. A term whose level the version leaves open gives its mean over all."""
    parts = []
    for term in terms:
        by = term.by if isinstance(term, BasisTerm) else None
        if by is None or by.name in version.levels or version.rows is not None:
            parts.append(term.under(version, coef, derivatives))
            continue
        for code in range(len(by)):
            at_level = replace(version, levels={**version.levels, by.name: code})
            parts.append(term.under(at_level, coef, derivatives) * (1 / len(by)))
    return total(parts)
