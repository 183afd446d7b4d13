"""Limits that are checked before anything is allocated. All lie well above real use."""

MAX_LAG = 2_000
MAX_WINDOW_SAMPLES = 20_000  # (max_lag + 1) times the samples per step
MAX_BASIS = 1_000
MAX_LAG_BASIS = 200
MAX_COEFFICIENTS = 5_000  # in one dense matrix, so without a large factor or other levels
MAX_GRID_STEPS = 100_000_000
MAX_GAP_YEARS = 100
MAX_CELLS = 2_000_000_000  # numbers in one generated table: 16 GB


def check_cells(n_rows: int, n_columns: int, remedy: str) -> None:
    """Refuse a table that would not fit in memory."""
    if n_rows * n_columns > MAX_CELLS:
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} features pass the limit of {MAX_CELLS:,} "
            f"numbers. {remedy}"
        )
