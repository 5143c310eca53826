"""Progress bars, which show only for long work that somebody is watching."""

import sys
from typing import Any

PATIENCE = 2.0
"""Seconds after which work counts as long."""


def watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(wanted: bool | None = None, **options: Any) -> Any:
    """A `tqdm` with these options. By default it shows after a while, in a terminal or a notebook."""
    from tqdm.auto import tqdm

    return tqdm(disable=not (watched() if wanted is None else wanted), delay=0 if wanted else PATIENCE, **options)
