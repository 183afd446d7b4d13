"""likelihood."""

from .chunk import Chunk, Outcome, RowState, StateTerms, Workspace
from .joint import (
    CHUNK_ROWS,
    Expansion,
    Likelihood,
    Moments,
    NumericalFailure,
    Point,
    Sensitivities,
)
from .limits import check_limits, check_request
from .outliers import outlier_limit, scaled_deviance
from .partition import LARGE_FACTOR, latent_block, series_of
from .streaming import StreamedLikelihood
from .working import WorkingModel

__all__ = [
    "CHUNK_ROWS",
    "Chunk",
    "Expansion",
    "LARGE_FACTOR",
    "Likelihood",
    "Moments",
    "NumericalFailure",
    "Outcome",
    "Point",
    "RowState",
    "Sensitivities",
    "StateTerms",
    "StreamedLikelihood",
    "WorkingModel",
    "Workspace",
    "check_limits",
    "check_request",
    "latent_block",
    "outlier_limit",
    "scaled_deviance",
    "series_of",
]
