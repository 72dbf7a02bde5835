"""Progress bars, and the one rule for when they show."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_outer_verbose: ContextVar[bool | None] = ContextVar("outer_verbose", default=None)


class _Bar(tqdm):
    """Forked processes share tqdm's own lock, so one killed holding it would hang the rest."""

    monitor_interval = 0  # nor does it leave a thread behind


_Bar.set_lock(threading.RLock())


@contextmanager
def passing_on(verbose: bool | None) -> Iterator[None]:
    """Let the estimators that are fitted within follow this setting, unless they have their own."""
    token = _outer_verbose.set(verbose)
    try:
        yield
    finally:
        _outer_verbose.reset(token)


def open_bar(verbose: bool | None, **options: Any) -> tqdm:
    """If ``verbose`` is None, the bar shows only on a terminal or in a notebook."""
    if verbose is None:
        verbose = _outer_verbose.get()
    if verbose is None and "ipykernel" in sys.modules:
        verbose = True  # a notebook's output is no terminal, but it shows a bar of text
    return _Bar(disable=None if verbose is None else not verbose, **options)
