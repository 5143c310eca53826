"""Progress bars, which show only for long work that somebody is watching."""

import contextlib
import importlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

PATIENCE = 2.0
"""Seconds after which work counts as long."""


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _NoBar(contextlib.nullcontext):
    """It stands in for a bar that nobody would see, since `tqdm` takes longer to import than a small scan to run."""

    n = 0

    def __init__(self, iterable: Iterable[Any]) -> None:
        super().__init__(self)
        self._iterable = iterable

    def __iter__(self) -> Iterator[Any]:
        return iter(self._iterable)

    def update(self, _: float) -> None:
        pass


def progress_bar(wanted: bool | None = None, **options: Any) -> Any:
    """A `tqdm` with these options. By default it shows after a while, in a terminal or a notebook."""
    if not (_watched() if wanted is None else wanted):
        return _NoBar(options.get("iterable", ()))
    bars = importlib.import_module("tqdm.auto" if "ipykernel" in sys.modules else "tqdm")
    return bars.tqdm(delay=0 if wanted else PATIENCE, **options)
