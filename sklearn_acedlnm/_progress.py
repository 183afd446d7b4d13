"""A progress bar on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_WIDTH = 30


def progress(items: Iterable[T], total: int, label: str, show: bool) -> Iterator[T]:
    """Yield ``items``, redrawing the bar now and then, and seldom where it goes to a log."""
    start = drawn = time.monotonic()
    pause = 0.2 if show and sys.stderr.isatty() else 2.0
    for done, item in enumerate(items, start=1):
        now = time.monotonic()
        if show and (done in (1, total) or now - drawn > pause):
            drawn, bar = now, "#" * (_WIDTH * done // total)
            left = (now - start) * (total - done) / done
            line = f"\r{label} [{bar:<{_WIDTH}}] {done}/{total}, {left:.0f} s left  "
            print(line, end="\n" * (done == total), file=sys.stderr, flush=True)
        yield item
