"""Running a simulator in a child process that can be killed, with all that it started."""

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any

from joblib import wrap_non_picklable_objects

from ._outcome import Outcome, attempt

_BOOT = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)
_idle: list["Child"] = []  # reused, since a new one has to import the simulator again


def _kill_tree(pid: int) -> None:
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        else:
            os.killpg(pid, signal.SIGKILL)


def _listen(stream: IO[bytes], on_end: Callable[[], object]) -> "queue.SimpleQueue[bytes | None]":
    """Queue the stream's messages from a thread; None marks its end."""
    messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

    def read() -> None:
        with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(stream))
        on_end()
        messages.put(None)

    threading.Thread(target=read, daemon=True).start()
    return messages


def _send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream)
    stream.flush()


def serve() -> None:
    """Be the child: run tasks until the parent goes away, even in the middle of one."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the simulator prints must not mix with the replies
    tasks = _listen(requests, lambda: _kill_tree(os.getpid()))
    _send(replies, b"listening")
    while (task := tasks.get()) is not None:
        try:
            call, sys.path[:], folder, environment = pickle.loads(task)
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(environment)
            func, point = pickle.loads(call)
        except Exception as error:
            func, point = _raise, error
        _send(replies, b"started")
        _send(replies, pickle.dumps(attempt(func, point)))


def _raise(error: Exception) -> None:
    raise error


class Child:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", _BOOT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert self.process.stdin and self.process.stdout
        self.requests, self.replies = self.process.stdin, _listen(self.process.stdout, lambda: None)
        _send(self.requests, sys.path)
        self.replies.get()

    def run(self, task: bytes, timeout: float | None) -> bytes | None:
        """Return the reply, or None if the child died. The clock starts after its imports."""
        with contextlib.suppress(OSError):
            _send(self.requests, task)
        return self.replies.get() and self.replies.get(timeout=timeout)

    def kill(self) -> None:
        _kill_tree(self.process.pid)
        self.process.wait()
        with contextlib.suppress(OSError):
            self.requests.close()


def pack(func: Callable[[Any], Any], point: Any) -> bytes:
    portable = wrap_non_picklable_objects(func, keep_wrapper=False)
    return pickle.dumps((pickle.dumps((portable, point)), sys.path, os.getcwd(), dict(os.environ)))


def _take_child() -> Child:
    with contextlib.suppress(IndexError):
        while (child := _idle.pop()).process.poll() is not None:
            child.kill()
        return child
    return Child()


def attempt_isolated(func: Callable[[Any], Any], point: Any, timeout: float | None) -> Outcome:
    task, child, reply = pack(func, point), _take_child(), None
    start = time.perf_counter()
    try:
        reply = child.run(task, timeout)
    except queue.Empty:
        return Outcome.of_error(
            TimeoutError(f"timed out after {timeout:g} s"), time.perf_counter() - start
        )
    finally:
        if reply is None:
            child.kill()
    if reply is None:
        crash = ChildProcessError(f"crashed with exit code {child.process.returncode}")
        return Outcome.of_error(crash, time.perf_counter() - start)
    _idle.append(child)
    return pickle.loads(reply)


@atexit.register
def _dismiss() -> None:
    while _idle:
        _idle.pop().kill()


if hasattr(os, "register_at_fork"):  # a forked worker must not talk to its parent's children
    os.register_at_fork(after_in_child=_idle.clear)
