"""``smoothing=`` that is written for the two penalties of a uniform `CrossBasis`."""

import numbers
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .._design import Design
from .._terms import CrossBasis, Term
from .parameters import FixedSmoothing


def uniform_terms_for(smoothing: FixedSmoothing, design: Design) -> list[Term] | None:
    """Return the terms with their surfaces made uniform, if ``smoothing`` makes sense only so.

    That is where it names a penalty along exposure or lag, or lists too few numbers for the
    adaptive components. It is also so for one number: a large one makes a uniform surface a plane,
    as the user expects, but would make an adaptive one zero.
    """
    if smoothing is None or all(block.role != "components" for block in design.blocks.values()):
        return None
    if isinstance(smoothing, Mapping | pd.Series):
        unknown = [str(name) for name in dict(smoothing) if name not in design.smoothing_names]
        is_uniform = any(name.endswith((":exposure", ":lag")) for name in unknown)
    else:
        is_number = isinstance(smoothing, numbers.Real)
        is_uniform = is_number or np.size(smoothing) < len(design.smoothing_names)
    if not is_uniform:
        return None
    return [
        replace(term, smoothness="uniform") if isinstance(term, CrossBasis) else term
        for term in design.terms
    ]
