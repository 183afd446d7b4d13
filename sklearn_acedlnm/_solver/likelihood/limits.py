"""Refuse a model that is too large, before the work."""

import os
from contextlib import suppress
from pathlib import Path

from ..._frame.table import MAX_COEFFICIENTS
from ..._terms import MANY_ROWS, Block, CurveBlock, DenseBlock, IndexBlock, SplineBlock
from .partition import latent_block, partition

# How many of each kind of array a fit holds at its peak.
_MATRICES, _OUTER_MATRICES = 24, 20
_NUMBERS_A_ROW, _LATENT_NUMBERS_A_ROW, _STREAMED_NUMBERS_A_ROW = 40, 30, 12
_NEGLIGIBLE_BYTES = 100e6
_ADVICE = "Use fewer basis functions or levels, or fit the sites apart with TwoStageModel."


def check_limits(blocks: list[Block], n_rows: int) -> None:
    """Raise a ValueError if the blocks pass the limits, or their fit would not fit in memory."""
    n_core, n_groups, n_slots = partition(blocks).shape(blocks)
    n_penalties = sum(len(block.penalties) for block in blocks)
    if n_core + n_slots * (n_slots > 1) > MAX_COEFFICIENTS:
        apart = "besides its largest factor"
        if latent_block(blocks):
            apart = "that share a series or stratum"
        raise ValueError(
            f"The model has {n_core + n_slots * (n_slots > 1):,} coefficients {apart}, past the "
            f"limit of {MAX_COEFFICIENTS:,}. {_ADVICE}"
        )
    if n_penalties > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model has {n_penalties:,} smoothing parameters, past the limit of "
            f"{MAX_COEFFICIENTS:,}. {_ADVICE}"
        )
    matrices = _MATRICES * (n_core**2 + n_groups * n_slots * (n_core + n_slots))
    by_row = sum(_share(block) for block in blocks) + _NUMBERS_A_ROW
    if latent_block(blocks):
        by_row += _LATENT_NUMBERS_A_ROW
    elif n_rows >= MANY_ROWS:
        by_row = _STREAMED_NUMBERS_A_ROW
    needed = 8 * (matrices + _OUTER_MATRICES * n_penalties**2 + n_rows * by_row)
    _check_memory(needed, sum(block.size for block in blocks), n_rows)


def check_request(n_coefficients: int, n_dense: int, n_rows: int) -> None:
    """Do `check_limits` roughly, from the sizes that terms ask for; ``n_dense`` are dense."""
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"The terms ask for {n_coefficients:,} coefficients or more, past the limit of "
            f"{MAX_COEFFICIENTS:,}. {_ADVICE}"
        )
    _check_memory(8 * (_MATRICES * n_dense**2 + 2 * n_rows * n_dense), n_coefficients, n_rows)


def _check_memory(needed: float, n_coefficients: int, n_rows: int) -> None:
    if needed > _NEGLIGIBLE_BYTES and needed > (available := available_bytes()):
        raise ValueError(
            f"Fitting {n_coefficients:,} coefficients to {n_rows:,} rows needs about "
            f"{needed / 1e9:.1f} GB of memory, past the limit of {available / 1e9:.1f} GB that "
            f"this process can still get. {_ADVICE}"
        )


def _share(block: Block) -> float:
    """Return the numbers that the solver copies of a row; of a term's levels, the first counts."""
    if block.level and block.level.code:
        return 0.0
    if isinstance(block, DenseBlock):
        return block.size
    if isinstance(block, CurveBlock):
        return block.lag.size
    return 4.5 if isinstance(block, SplineBlock) else 1.5 * isinstance(block, IndexBlock)


def _kilobytes(path: str) -> dict[str, float]:
    """Read the sizes in one of Linux's status files, as bytes."""
    with suppress(OSError):
        lines = map(str.split, Path(path).read_text().splitlines())
        return {words[0]: 1024.0 * int(words[1]) for words in lines if words[-1:] == ["kB"]}
    return {}


def available_bytes() -> float:
    """Return how much more memory this process may take, as far as the system tells."""
    own, system = _kilobytes("/proc/self/status"), _kilobytes("/proc/meminfo")
    room = [float("inf")]
    if "MemAvailable:" in system:
        room.append(system["MemAvailable:"] + system.get("SwapFree:", 0.0))
    with suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") or room[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's, in two versions
        with suppress(OSError, ValueError):
            room.append(int(Path("/sys/fs/cgroup", name).read_text()) - own.get("VmRSS:", 0.0))
    with suppress(ImportError):
        import resource  # not on Windows

        for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - own.get(used, 0.0))
    return max(min(room), 0.0)
