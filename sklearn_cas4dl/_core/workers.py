"""Python processes of our own that run pickled jobs, for isolated runs and for training.

No library's pool will do: `concurrent.futures` runs the user's script again in each worker, loky's
workers outlive a parent that is killed, and neither can end one job with the programs that it
started and leave the others running.

A worker is a fresh interpreter, so a user's script needs no ``__main__`` guard. It first prints
its mark, which ends whatever Python printed as it started. From then on both sides send pickles:

======  =====================================================================================
parent  the job, with the ``sys.path`` and the working folder that it needs
worker  `STARTED`, once the job is loaded
worker  the pickled result as bytes. The text of an error may stand in place of either reply.
======  =====================================================================================
"""

import atexit
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any, Generic, TypeVar

from .processes import can_start_python, end_processes, end_this_process, new_mark

STARTED = b"started"
# This long passes between looks at whether a silent worker still lives.
LOOK_SECONDS = 0.5
# These variables limit the threads of the numerical libraries in a new process.
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# The pipes are set aside before any import, so that no print or input() can disturb them.
_BOOT = f"""
import os, pickle, sys
requests = os.fdopen(os.dup(0), "rb")
replies = os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:], mark, idle_seconds = pickle.load(requests)
from {__name__} import serve
serve(requests, replies, mark, idle_seconds)
"""


class WorkerError(RuntimeError):
    """A worker could not start or load its job, or the job raised."""


class Worker:
    """``idle_seconds`` without a job end it, and so does the death of this process."""

    def __init__(
        self, environment: Mapping[str, str], idle_seconds: float | None = None, quiet: bool = False
    ) -> None:
        if not can_start_python():
            raise WorkerError("there is no Python interpreter to start")
        self.mark = new_mark()
        self.environment = environment
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL if quiet else None,
                env={**os.environ, **environment, self.mark: "1"},
                start_new_session=True,
            )
        except OSError as error:
            raise WorkerError(f"it could not be started ({error})") from error
        assert self.process.stdin and self.process.stdout
        self._has_greeted = False
        self._requests = self.process.stdin
        self._replies = _listen(self.process.stdout, after=self.mark)
        self._request((sys.path, self.mark, idle_seconds))

    @property
    def is_alive(self) -> bool:
        return self.process.poll() is None

    def wait_until_ready(self) -> None:
        if not self._has_greeted:
            try:
                self._reply()
            except ChildProcessError as error:
                raise WorkerError(f"it {error} as it started") from None
            self._has_greeted = True

    def run(self, job: bytes, timeout: float | None = None) -> bytes:
        """Return the pickled result of a pickled call. The clock starts after the job's imports.

        Raises TimeoutError, ChildProcessError if the worker died, or `WorkerError`.
        """
        self.wait_until_ready()
        self._request((job, sys.path, os.getcwd()))
        self._reply()  # STARTED
        return self._reply(timeout)

    def stop(self) -> None:
        """End the worker, with all that it started."""
        # If it was stopped before, its id may be another process's by now.
        if self._requests.closed:
            return
        end_processes(self.mark, root=self.process.pid)
        self.process.wait()
        with suppress(OSError):
            self._requests.close()

    def _request(self, message: object) -> None:
        # If the worker has died or been stopped, the wait for its reply will show that.
        with suppress(OSError, ValueError):
            _send(self._requests, message)

    def _reply(self, timeout: float | None = None) -> bytes:
        """Watch the process as well as the pipe, which a fork of the worker may hold open."""
        deadline = time.monotonic() + (timeout or float("inf"))
        while True:
            seconds_left = deadline - time.monotonic()
            if seconds_left <= 0:
                raise TimeoutError(f"timed out after {timeout:g} s")
            # This is asked before the wait, so that a reply sent just before death is not lost.
            was_alive = self.is_alive
            try:
                reply = self._replies.get(timeout=min(seconds_left, LOOK_SECONDS))
            except queue.Empty:
                if was_alive:
                    continue
                reply = None
            if reply is None:
                self.stop()
                raise ChildProcessError(f"crashed with exit code {self.process.returncode}")
            if isinstance(reply, str):
                raise WorkerError(reply)
            return reply


W = TypeVar("W", bound=Worker)


class IdleWorkers(Generic[W]):
    """Workers that are kept for the next job, until this process ends."""

    def __init__(self) -> None:
        self._workers: list[W] = []
        atexit.register(self.dismiss)
        # A fork must not talk to its parent's workers.
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._workers.clear)

    def keep(self, worker: W) -> None:
        self._workers.append(worker)

    def take(self, environment: Mapping[str, str] | None) -> W | None:
        """Return a worker that has this environment, and stop any other that comes first."""
        # A list's pop is atomic, so threads need no lock.
        with suppress(IndexError):
            while True:
                worker = self._workers.pop()
                if worker.environment == environment and worker.is_alive:
                    return worker
                worker.stop()
        return None

    def dismiss(self) -> None:
        """Stop them all, as none has the environment None."""
        self.take(None)


def serve(requests: IO[bytes], replies: IO[bytes], mark: str, idle_seconds: float | None) -> None:
    """Be the worker: run jobs until the parent goes away, even in the middle of one."""
    jobs = _listen(requests, on_end=lambda: end_this_process(mark))
    replies.write(f"{mark}\n".encode())
    _send(replies, STARTED)
    while True:
        try:
            request = jobs.get(timeout=idle_seconds)
        except queue.Empty:
            break
        if request is None:
            break
        job, path, folder = request
        reply = _run_job(job, path, folder, replies)
        sys.stdout.flush()
        _send(replies, reply)
    end_this_process(mark)


def _run_job(job: bytes, path: list[str], folder: str, replies: IO[bytes]) -> bytes | str:
    """Return the pickled result, or the text of an error."""
    sys.path[:] = path
    try:
        os.chdir(folder)
        call = pickle.loads(job)
        _send(replies, STARTED)
        return pickle.dumps(call(), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)
    stream.flush()


def _skip_past(stream: IO[bytes], line_end: bytes) -> None:
    for line in stream:
        if line.endswith(line_end):
            return


def _listen(
    stream: IO[bytes], after: str | None = None, on_end: Callable[[], object] = lambda: None
) -> "queue.SimpleQueue[Any]":
    """Queue, from a thread, the messages that follow the line ``after``. None marks their end."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        with stream, suppress(EOFError, OSError, pickle.UnpicklingError):
            if after is not None:
                _skip_past(stream, f"{after}\n".encode())
            while True:
                messages.put(pickle.load(stream))
        on_end()
        messages.put(None)

    threading.Thread(target=read, daemon=True).start()
    return messages
