"""Work that the first of several hosts does for all."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


class Hosts:
    def __init__(self, devices: jax.sharding.Mesh) -> None:
        self.several = devices.is_multi_process
        self.first = not self.several or jax.process_index() == 0

    def share(self, value: T) -> T:
        """The first host's value. The others pass arrays of the same shapes."""
        if not self.several:
            return value
        shared = multihost_utils.broadcast_one_to_all(value)
        return jax.tree.map(lambda new, old: np.asarray(new).astype(np.asarray(old).dtype), shared, value)

    def on_first(self, work: Callable[[], T]) -> T | None:
        """Run `work` on the first host. If it fails, every host raises, and none is left waiting."""
        try:
            result = work() if self.first else None
        except Exception:
            self.share(np.int32(1))
            raise
        if self.share(np.int32(0)):
            raise RuntimeError("The scan's checkpoint failed on process 0, which reports the cause.")
        return result

    def require_same(self, digest: str) -> None:
        if self.several:
            digests = multihost_utils.process_allgather(np.frombuffer(bytes.fromhex(digest), np.int32))
            if np.any(digests != digests[:1]):
                raise ValueError("params must be the same on every host: each passes the whole scan.")
