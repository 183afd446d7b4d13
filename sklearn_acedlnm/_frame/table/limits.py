"""Limits that are checked before anything is allocated. All lie well above real use."""

from . import memory

MAX_LAG = 2_000  # in steps; also the limit of max_gap and min_history
MAX_WINDOW_SAMPLES = 20_000  # (max_lag + 1) times the samples per step
MAX_BASIS = 1_000  # basis functions of one curve
MAX_LAG_BASIS = 200  # basis functions along the lags
MAX_COEFFICIENTS = 5_000  # in one dense matrix, so without a large factor or other levels
MAX_GRID_STEPS = 100_000_000  # from the grid's origin; far below the spacing of series' keys
MAX_GAP_YEARS = 100  # between neighbouring dates; a longer gap is taken for a slip
MAX_CELLS = 2_000_000_000  # numbers in one generated table: 16 GB
# The copies of a generated table that exist at the peak: while it is put together, and while a
# model takes its usable rows.
_TABLE_COPIES = 3


def check_cells(n_rows: int, n_columns: int, remedy: str) -> None:
    """Refuse a table that would not fit in memory."""
    if n_rows * n_columns > MAX_CELLS:
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} features pass the limit of {MAX_CELLS:,} "
            f"numbers. {remedy}"
        )
    needed = _TABLE_COPIES * memory.BYTES_A_NUMBER * n_rows * n_columns
    if needed > memory.NEGLIGIBLE_BYTES and needed > (available := memory.available_bytes()):
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} features need about {needed / 1e9:.1f} GB of "
            f"memory, past the limit of {available / 1e9:.1f} GB that this process can still get. "
            f"{remedy}"
        )
