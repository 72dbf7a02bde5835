"""One-point functions that worker processes can import without torch."""

import os
import signal
from contextlib import suppress


class Awkward(Exception):
    """Cannot be unpickled."""

    def __init__(self, first, second):
        super().__init__(first)


def plane(x):
    return x.sum()


def raises_at_two(x):
    if x[0] == 2:
        raise Awkward("no", "good")
    return x[0] ** 2


def crashes_at_two(x):
    if x[0] == 2:
        os._exit(7)
    return x[0] ** 2


def kills_its_worker_once(x, marker):
    with suppress(FileExistsError), marker.open("x") as file:
        print(os.getpid(), file=file, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    return plane(x)


def logged(x, log):
    with log.open("a") as file:
        print(*x, file=file)
    return x[0] + x[1] ** 2
