"""The log-likelihood of a model's blocks, with its derivatives in their coefficients.

`Likelihood`, in `joint`, makes the passes over the rows, and `point` holds what they return.
`partition` chooses the coefficients that are eliminated in groups, and `layout` gives every
coefficient its place. `cells` cuts the rows into chunks, and `chunk` lays each one out for the
kernels, with scratch memory from `workspace`. `streaming` keeps no chunks, for very many rows.
`limits` refuses a model that is too large. At a fitted point, `working` is the working linear
model and `outliers` measures how far rows lie from it. The package `latent` builds on this one.
"""

from .cells import Cut
from .chunk import Chunk, ChunkFit, FixedPart, Outcome
from .joint import CHUNK_ROWS, Likelihood, RawSums
from .limits import check_limits, check_request
from .outliers import outlier_limit, scaled_deviance
from .partition import (
    LARGE_FACTOR,
    has_strata,
    is_crossed,
    latent_block,
    level_columns,
    series_of,
    steps_of,
)
from .point import Expansion, Intercepts, LikelihoodPoint, Moments, NumericalFailure, Sensitivities
from .streaming import OnDemand, StreamedLikelihood
from .working import WorkingModel
from .workspace import Workspace

__all__ = [
    "CHUNK_ROWS",
    "Chunk",
    "ChunkFit",
    "Cut",
    "Expansion",
    "FixedPart",
    "Intercepts",
    "LARGE_FACTOR",
    "Likelihood",
    "Moments",
    "NumericalFailure",
    "OnDemand",
    "Outcome",
    "LikelihoodPoint",
    "RawSums",
    "Sensitivities",
    "StreamedLikelihood",
    "WorkingModel",
    "Workspace",
    "check_limits",
    "check_request",
    "has_strata",
    "is_crossed",
    "latent_block",
    "outlier_limit",
    "scaled_deviance",
    "level_columns",
    "series_of",
    "steps_of",
]
