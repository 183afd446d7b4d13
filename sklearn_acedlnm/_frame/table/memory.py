"""How much memory is left."""

import os
from contextlib import suppress
from pathlib import Path

BYTES_A_NUMBER = 8
NEGLIGIBLE_BYTES = 100e6  # for less than this, the system is not asked how much is free


def _read_sizes(path: str) -> dict[str, float]:
    """Read the sizes in one of Linux's status files, as bytes."""
    with suppress(OSError):
        lines = map(str.split, Path(path).read_text().splitlines())
        return {words[0]: 1024.0 * int(words[1]) for words in lines if words[-1:] == ["kB"]}
    return {}


def available_bytes() -> float:
    """Return how much more memory this process may take, as far as the system tells."""
    own, system = _read_sizes("/proc/self/status"), _read_sizes("/proc/meminfo")
    room = [float("inf")]
    # 1. What the machine has free, and what it has at all.
    if "MemAvailable:" in system:
        room.append(system["MemAvailable:"] + system.get("SwapFree:", 0.0))
    with suppress(AttributeError, ValueError, OSError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") or room[0])
    # 2. A container's limit, under either version of control groups, less what is in use.
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            room.append(int(Path("/sys/fs/cgroup", name).read_text()) - own.get("VmRSS:", 0.0))
    # 3. The limits of this process, less what is in use.
    with suppress(ImportError):
        import resource  # not on Windows

        for kind, used in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                room.append(limit - own.get(used, 0.0))
    return max(min(room), 0.0)
