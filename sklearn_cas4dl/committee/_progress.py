"""The progress bar of a long fit."""

import threading

from .._core.progress import open_bar

# A fit that ends sooner than this shows nothing.
SILENT_SECONDS = 10.0


class TrainingProgress:
    """Counts the members that have trained, from any thread.

    The total grows during a fit, since a trial's finalists and a field's small modes depend on
    how the first members did. So the bar names no time left. It is cleared at the end.
    """

    def __init__(self, verbose: bool | None) -> None:
        self._lock = threading.Lock()
        self._bar = open_bar(
            verbose,
            total=0,
            bar_format="{n}/{total} members trained |{bar}| {elapsed}",
            delay=SILENT_SECONDS,
            leave=False,
            miniters=0,
            mininterval=0,
        )

    def expect(self, n_members: int) -> None:
        with self._lock:
            self._bar.total += n_members
            self._bar.update(0)

    def count_one(self) -> None:
        with self._lock:
            self._bar.update()

    def close(self) -> None:
        with self._lock:
            self._bar.close()
