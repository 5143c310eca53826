"""Let several threads solve at once.

NumPy gives up Python's lock in every small step, and threads that keep handing it over gain nothing from a second
core. So they take turns instead. A thread gives up its turn only for a long stretch of work that needs no Python.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

from .modes import setting

_TURN: contextvars.ContextVar["threading.Lock | None"] = contextvars.ContextVar("turn", default=None)
_AWAY = contextvars.ContextVar("away", default=False)
_COUNTING = threading.Lock()
_LIMITS: list[
    Any
] = []  # The same limit stands here once for each caller that needs it. The last one to leave lifts it.
_LONG = 2**16  # Work on this many numbers takes longer than it does to wake another thread.


@contextlib.contextmanager
def taking_turns(turn: threading.Lock) -> Iterator[None]:
    """Run as one of the threads that share this lock."""
    with turn, setting(_TURN, turn):
        yield


@contextlib.contextmanager
def without_threads_in_blas() -> Iterator[None]:
    """The threads of NumPy's BLAS and of SciPy's keep spinning between calls, on cores that the other or ours need."""
    with _COUNTING:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _COUNTING:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def shares_the_cores() -> bool:
    return _TURN.get() is not None


@contextlib.contextmanager
def long_work(numbers: int) -> Iterator[None]:
    """Other threads may take their turns while this one works on so many numbers."""
    turn = _TURN.get()
    if turn is None or numbers < _LONG or _AWAY.get():
        yield
        return
    turn.release()
    try:
        with setting(_AWAY, True):
            yield
    finally:
        turn.acquire()
