"""Refuse a model that is too large, before the work."""

from ..._frame.table import MAX_COEFFICIENTS, memory
from ..._terms import MANY_ROWS, Block
from .partition import is_first_level, latent_block, partition

# Memory is estimated as a count of numbers, from about how many of each kind of array a fit holds
# at its peak. Counts that are too high refuse models that would fit; too low, and memory runs out.
_HESSIAN_COPIES = 24  # matrices as large as the Hessian
_SMOOTHING_MATRICES = 20  # matrices with a row and a column for each smoothing parameter
_NUMBERS_A_ROW = 40  # beside the row of the design
_LATENT_NUMBERS_A_ROW = 30  # more, with a process or strata
_STREAMED_NUMBERS_A_ROW = 12  # in all, when no chunks are kept
_DESIGN_COPIES = 2  # of the dense columns: the blocks' and the chunks'

_ADVICE = "Use fewer basis functions or levels, or fit the sites apart with TwoStageModel."


def check_limits(blocks: list[Block], n_rows: int) -> None:
    """Raise a ValueError if the blocks pass the limits, or their fit would not fit in memory."""
    n_core, n_groups, n_slots = partition(blocks).shape(blocks)
    n_penalties = sum(len(block.penalties) for block in blocks)
    # The limit is on the coefficients that meet in one dense matrix: the core, and one group
    # unless that is only a level of a factor.
    n_together = n_core + n_slots if n_slots > 1 else n_core
    if n_together > MAX_COEFFICIENTS:
        apart = "besides its largest factor"
        if latent_block(blocks):
            apart = "that share a series or stratum"
        raise ValueError(
            f"The model has {n_together:,} coefficients {apart}, past the "
            f"limit of {MAX_COEFFICIENTS:,}. {_ADVICE}"
        )
    if n_penalties > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model has {n_penalties:,} smoothing parameters, past the limit of "
            f"{MAX_COEFFICIENTS:,}. {_ADVICE}"
        )

    hessian = n_core**2 + n_groups * n_slots * (n_core + n_slots)
    matrices = _HESSIAN_COPIES * hessian + _SMOOTHING_MATRICES * n_penalties**2
    by_row = sum(b.numbers_a_row for b in blocks if is_first_level(b)) + _NUMBERS_A_ROW
    if latent_block(blocks):
        by_row += _LATENT_NUMBERS_A_ROW
    elif n_rows >= MANY_ROWS:
        by_row = _STREAMED_NUMBERS_A_ROW
    _check_memory(matrices + n_rows * by_row, sum(block.size for block in blocks), n_rows)


def check_request(n_coefficients: int, n_dense: int, n_rows: int) -> None:
    """Do `check_limits` roughly, before any block is built, from the sizes that terms ask for.

    ``n_dense`` of the coefficients have dense columns.
    """
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The terms ask for {n_coefficients:,} coefficients or more, past the limit of "
            f"{MAX_COEFFICIENTS:,}. {_ADVICE}"
        )
    n_numbers = _HESSIAN_COPIES * n_dense**2 + _DESIGN_COPIES * n_rows * n_dense
    _check_memory(n_numbers, n_coefficients, n_rows)


def _check_memory(n_numbers: float, n_coefficients: int, n_rows: int) -> None:
    needed = memory.BYTES_A_NUMBER * n_numbers
    if needed > memory.NEGLIGIBLE_BYTES and needed > (available := memory.available_bytes()):
        raise ValueError(
            f"Fitting {n_coefficients:,} coefficients to {n_rows:,} rows needs about "
            f"{needed / 1e9:.1f} GB of memory, past the limit of {available / 1e9:.1f} GB that "
            f"this process can still get. {_ADVICE}"
        )
