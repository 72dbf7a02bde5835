"""Keeping one simulator's runs from being taken for another's."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from ..journal import Journal, JournalError
from ..oracles import PointwiseOracle
from ..oracles._fingerprint import Fingerprint
from ..oracles._positions import InterpolatedBatches

# The journal knows its simulator by one of these two settings.
SIGNATURE = "oracle"  # what an oracle with a `signature` method says of itself
FUNCTION = "function"  # the fingerprint of any other


@contextmanager
def bound_to(journal: Journal, oracle: Any, keep_runs: bool) -> Iterator[None]:
    """Refuse a journal whose results are another simulator's, or else make it this one's.

    A journal that has no result, or that does not say whose they are, takes any simulator.
    """
    if has_signature(oracle):
        _bind_command(journal, oracle, keep_runs)
        yield
        return

    before = _bind_function(journal, oracle, keep_runs)
    try:
        yield
    finally:
        changed_by_runs = _fingerprint(oracle).differences(before)
        note_state(journal, FUNCTION, changed_by_runs)


def has_signature(oracle: Any) -> bool:
    return callable(getattr(oracle, "signature", None))


def describe_simulator(oracle: Any) -> dict[str, Any]:
    """Return the settings by which a new journal would know it."""
    if has_signature(oracle):
        return {SIGNATURE: oracle.signature(None)}
    return {FUNCTION: asdict(_fingerprint(oracle))}


def note_state(journal: Journal, key: str, changed_parts: list[str]) -> None:
    """Mark the parts of a stored fingerprint that a fit has changed, so the next ignores them."""
    if not changed_parts:
        return
    with suppress(OSError, JournalError), journal.locked():
        stored = journal.setting(key)
        if stored:
            fingerprint = Fingerprint(**stored)
            fingerprint.mark_as_state(changed_parts)
            journal.set(key, asdict(fingerprint))


def _fingerprint(oracle: Any) -> Fingerprint:
    return Fingerprint.of(_function_of(oracle))


def _function_of(oracle: Any) -> Any:
    """How the runs are spread over workers is no part of the simulator."""
    if isinstance(oracle, PointwiseOracle | InterpolatedBatches):
        return getattr(oracle, "func", oracle)
    return oracle


def _bind_command(journal: Journal, oracle: Any, keep_runs: bool) -> None:
    with journal.locked():
        earlier = None
        if journal.outputs is not None and not keep_runs:
            if journal.setting(FUNCTION):
                raise _changed(journal, "it was a Python function")
            earlier = journal.setting(SIGNATURE)
        journal.set(SIGNATURE, oracle.signature(earlier))  # which raises if they differ
        journal.set(FUNCTION, None)


def _bind_function(journal: Journal, oracle: Any, keep_runs: bool) -> Fingerprint:
    current = _fingerprint(oracle)
    is_writable = journal.write_refusal() is None  # a finished study can be read all the same
    with journal.locked():
        if journal.outputs is not None and not keep_runs:
            _refuse_other_function(journal, current)
        if is_writable:
            journal.set(FUNCTION, asdict(current))
            journal.set(SIGNATURE, None)
    return current


def _refuse_other_function(journal: Journal, current: Fingerprint) -> None:
    if journal.setting(SIGNATURE):
        raise _changed(journal, "it was a command")
    stored = journal.setting(FUNCTION)
    if not stored:
        return
    earlier = Fingerprint(**stored)
    current.mark_as_state(earlier.state)
    parts = current.differences(earlier)
    if parts:
        raise _changed(journal, f"look at {', '.join(parts[:5]):.300}")


def _changed(journal: Journal, detail: str) -> JournalError:
    return JournalError(
        f"The simulator has changed since the runs in {journal.path} were made; {detail}. If their "
        "results still hold, pass keep_runs=True once. If not, name a new journal."
    )
