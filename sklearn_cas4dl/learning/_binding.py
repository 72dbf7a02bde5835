"""Keeping one simulator's runs from being taken for another's."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from ..journal import Journal, JournalError
from ..oracles import PointwiseOracle
from ..oracles._fingerprint import Fingerprint

# The journal's settings. An oracle with a `signature` describes itself; any other is a function.
SIGNATURE, FUNCTION = "oracle", "function"


@contextmanager
def bound_to(journal: Journal, oracle: Any, keep_runs: bool) -> Iterator[None]:
    """Refuse a journal whose results are another simulator's, or else make it this one's.

    A journal that has no result, or that does not say whose they are, takes any simulator.
    """
    if callable(getattr(oracle, "signature", None)):
        with journal.locked():
            is_checked = journal.outputs is not None and not keep_runs
            if is_checked and journal.setting(FUNCTION):
                raise _changed(journal, "it was a Python function")
            journal.set(
                SIGNATURE, oracle.signature(journal.setting(SIGNATURE) if is_checked else None)
            )
            journal.set(FUNCTION, None)
        yield
    else:
        function = _function_of(oracle)
        before = _bind_function(journal, function, keep_runs)
        try:
            yield
        finally:
            _note_state(journal, Fingerprint.of(function).differences(before))


def describe_simulator(oracle: Any) -> dict[str, Any]:
    """Return the settings by which a new journal would know it."""
    if callable(getattr(oracle, "signature", None)):
        return {SIGNATURE: oracle.signature(None)}
    return {FUNCTION: asdict(Fingerprint.of(_function_of(oracle)))}


def _function_of(oracle: Any) -> Any:
    """How the runs are spread over workers is no part of the simulator."""
    return getattr(oracle, "func", oracle) if isinstance(oracle, PointwiseOracle) else oracle


def _bind_function(journal: Journal, function: Any, keep_runs: bool) -> Fingerprint:
    current = Fingerprint.of(function)
    is_writable = journal.write_refusal() is None  # a finished study can be read all the same
    with journal.locked():
        is_checked = journal.outputs is not None and not keep_runs
        if is_checked and journal.setting(SIGNATURE):
            raise _changed(journal, "it was a command")
        if is_checked and (stored := journal.setting(FUNCTION)):
            earlier = Fingerprint(**stored)
            current.mark_as_state(earlier.state)
            if parts := current.differences(earlier):
                raise _changed(journal, f"look at {', '.join(parts[:5]):.300}")
        if is_writable:
            journal.set(FUNCTION, asdict(current))
            journal.set(SIGNATURE, None)
    return current


def _note_state(journal: Journal, changed_by_runs: list[str]) -> None:
    """What the runs themselves have changed must not count against the next fit."""
    if not changed_by_runs:
        return
    with suppress(OSError, JournalError), journal.locked():
        if stored := journal.setting(FUNCTION):
            fingerprint = Fingerprint(**stored)
            fingerprint.mark_as_state(changed_by_runs)
            journal.set(FUNCTION, asdict(fingerprint))


def _changed(journal: Journal, detail: str) -> JournalError:
    return JournalError(
        f"The simulator has changed since the runs in {journal.path} were made; {detail}. If their "
        "results still hold, pass keep_runs=True once. If not, name a new journal."
    )
