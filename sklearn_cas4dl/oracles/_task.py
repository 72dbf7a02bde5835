"""One run with its retries, in this process or in a child that can be killed."""

import pickle
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from .._core.workers import IdleWorkers, Worker, WorkerError
from ._batch import Batch, die_with
from ._outcome import MachineryError, Outcome, WithGradient, attempt
from ._pickling import PickledSimulator, dump_simulator
from ._stale_code import is_version, loaded_code, version_of
from ._study_state import AsInStudy, Snapshot, StudyState

Attempt = Callable[[Any, Any, float | None, Batch], Outcome]
Result = tuple[int, Outcome | None]  # None: the run was not made

# A child serves one batch. Within it the simulator is imported once; the next gets it anew.
idle_children: IdleWorkers[Worker] = IdleWorkers()


def attempt_here(func: Any, point: Any, timeout: float | None, batch: Batch) -> Outcome:
    with batch.marking():
        return attempt(func, point.copy())


def attempt_isolated(
    func: Any,
    point: Any,
    timeout: float | None,
    batch: Batch,
    variables: dict[str, str] | None = None,
) -> Outcome:
    job, environment = pack(func, point), {batch.mark: "1", **(variables or {})}
    start, child, reply = time.perf_counter(), None, None
    try:
        child = idle_children.take(environment) or Worker(environment)
        child.wait_until_ready()
        if batch.is_halted:  # since the task began, perhaps with the killing already over
            raise WorkerError("the study was stopped")
        reply = child.run(job, timeout)
    except WorkerError as error:
        fault = MachineryError(f"A child process cannot load the simulator: {error}")
        return Outcome.of_error(fault, time.perf_counter() - start)
    except (TimeoutError, ChildProcessError) as error:
        return Outcome.of_error(error, time.perf_counter() - start)
    finally:
        if child is not None and reply is None:
            child.stop()
    idle_children.keep(child)
    return pickle.loads(reply)


def pack(func: Callable[[Any], Any], point: Any) -> bytes:
    return dump_simulator(partial(attempt, func, point))


def is_machinery(outcome: Outcome) -> bool:
    """Whether a failure says nothing about its point."""
    return isinstance(outcome.error, MachineryError | CancelledError | BrokenExecutor)


@dataclass
class Task:
    func: Any
    attempt: Attempt
    timeout: float | None
    retries: int
    batch: Batch = field(default_factory=Batch)
    jac: bool = False  # whether ``func`` returns (y, dy)
    state: StudyState | Snapshot | None = None  # for a Python function
    finish: Callable[[Any], Any] | None = None  # what is done to such a function's answer

    def __post_init__(self) -> None:
        self.version = version_of(self.func)

    def __getstate__(self) -> dict[str, Any]:
        """An executor's own pickler would copy a global generator that the function holds."""
        snapshot = self.state.snapshot() if isinstance(self.state, StudyState) else self.state
        if snapshot is not None and snapshot.holds_global_generator:
            with suppress(Exception):  # the executor may still send the function by name
                return vars(self) | {"func": PickledSimulator(self.func)}
        return vars(self)

    def isolated(self) -> "Task":
        """The same, but a crash takes down only a process of its own."""
        return replace(self, attempt=attempt_isolated) if self.attempt is attempt_here else self

    def __call__(self, position: int, point: Any, token: str = "") -> Result:
        """``token`` stops Dask merging equal calls."""
        if self.batch.is_in_study():
            return position, self._run(position, point)
        if self.batch.is_in_child_of_study():
            die_with(self.batch.study, self.batch.started)
            if not is_version(self.func, self.version):
                return position, None
        task = self.isolated() if loaded_code.is_stale(self.batch.mark) else self
        with loaded_code.noting_imports():
            return position, task._run(position, point)

    def _run(self, position: int, point: Any) -> Outcome | None:
        outcome, seconds = None, 0.0
        for n_earlier_attempts in range(1 + self.retries):
            if self.batch.is_halted:
                return None
            func = self._simulator(position, n_earlier_attempts)
            try:
                outcome = self.attempt(func, point, self.timeout, self.batch)
            except KeyboardInterrupt:  # a terminal sends it to the workers too
                self.batch.halt()
                raise
            seconds += outcome.seconds
            if outcome.cause is None or is_machinery(outcome):
                break
        return outcome and replace(outcome, seconds=seconds)

    def _simulator(self, position: int, n_earlier_attempts: int) -> Any:
        func = self.func
        if self.state is not None:
            func = AsInStudy(func, self.state, self.batch, position, n_earlier_attempts)
        if self.finish is not None:
            func = partial(_call_and_finish, func, self.finish)
        return WithGradient(func) if self.jac else func


def _call_and_finish(func: Callable[[Any], Any], finish: Callable[[Any], Any], point: Any) -> Any:
    return finish(func(point))
