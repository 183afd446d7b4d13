"""Scratch memory that is used again from chunk to chunk."""

import math
import threading

from ..._common.aliases import Array
from ..kernels import aligned_zeros
from ..kernels.jacobian import ChunkDesign

# A scratch array is made larger than asked by one part in this many. That costs a little memory,
# and spares making it again for a slightly larger chunk.
_HEADROOM = 8


class Workspace(threading.local):
    """Named scratch arrays, which spare the page faults of fresh memory. Each thread has its own.

    An array is valid until the same thread next asks for one of that name.
    """

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}
        # The J that was last written out, after the array of positions that identifies it.
        self.jacobian: tuple[Array, ChunkDesign] | None = None

    def empty(self, name: str, *shape: int) -> Array:
        size = math.prod(shape)
        if len(self._arrays.get(name, ())) <= size:
            self._arrays[name] = aligned_zeros(size + size // _HEADROOM + 1)
        return self._arrays[name][:size].reshape(shape)

    def zeros(self, name: str, *shape: int) -> Array:
        array = self.empty(name, *shape)
        array.fill(0.0)
        return array
