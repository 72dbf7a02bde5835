"""Noticing that a worker would not run the simulator as the study now has it."""

import hashlib
import inspect
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CodeType
from typing import Any

Stamp = tuple[int, int] | None


def _stamp(path: str) -> Stamp:
    with suppress(OSError):
        status = os.stat(path)
        return status.st_mtime_ns, status.st_size
    return None


def _module_files() -> set[str]:
    # Through the namespace, since a lazy module would answer getattr by importing itself.
    paths = (inspect.getattr_static(m, "__file__", None) for m in list(sys.modules.values()))
    return {os.path.abspath(path) for path in paths if isinstance(path, str)}


class LoadedCode:
    """The files that a long-lived worker has imported, as they were then."""

    def __init__(self) -> None:
        self.stamps: dict[str, Stamp] = {}
        self.n_modules = 0
        self.verdict = ("", False)

    def is_stale(self, batch: str) -> bool:
        if self.verdict[0] != batch:  # look once a batch
            edited = any(_stamp(path) != stamp for path, stamp in list(self.stamps.items()))
            self.verdict = batch, edited
        return self.verdict[1]

    @contextmanager
    def noting_imports(self) -> Iterator[None]:
        self._note(since=(start := time.time_ns()))
        yield
        self._note(since=start)

    def _note(self, since: int) -> None:
        if self.n_modules == len(sys.modules):
            return
        self.n_modules = len(sys.modules)
        for path in _module_files().difference(self.stamps):
            stamp = _stamp(path)
            edited_meanwhile = stamp is not None and since < stamp[0] <= time.time_ns()
            self.stamps[path] = None if edited_meanwhile else stamp


loaded_code = LoadedCode()


def unwrapped(func: Any) -> Any:
    while isinstance(func, partial):
        func = func.func
    return getattr(func, "__func__", func)


def _instructions(code: CodeType) -> list[Any]:
    constants = [
        _instructions(value) if isinstance(value, CodeType) else value
        for value in code.co_consts
        if not isinstance(value, frozenset)  # its order differs between processes
    ]
    return [code.co_code, code.co_names, constants]


def version_of(func: Callable[..., Any]) -> tuple[str, str]:
    """Return a function's file, and a digest of its instructions. Pickle sends only its name."""
    code = getattr(unwrapped(func), "__code__", None)
    if not isinstance(code, CodeType):
        return "", ""
    digest = hashlib.sha256(ascii(_instructions(code)).encode()).hexdigest()
    return os.path.realpath(code.co_filename), digest


def is_version(func: Callable[..., Any], version: tuple[str, str]) -> bool:
    """A function that cloudpickle sent whole has no file."""
    path, digest = version_of(func)
    return digest == version[1] and (path == version[0] or not os.path.isfile(path))
