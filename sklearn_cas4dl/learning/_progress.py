"""The progress bar, and the measure of the workers' time behind it."""

import sys
import threading
import time
from collections.abc import Callable

from tqdm import tqdm

REDRAW_SECONDS = 0.1


class Progress:
    """Counts the runs of one ``fit``. Its clock starts with the first that is handed out.

    ``count_waiting`` says how many of the runs that the oracle holds wait in a cluster's queue.
    """

    def __init__(
        self,
        budget: int,
        done: int,
        n_workers: int,
        verbose: bool | None,
        count_waiting: Callable[[], int] = int,
    ) -> None:
        self.budget, self.done, self.n_workers = budget, done, n_workers
        self.count_waiting, self.remark = count_waiting, ""
        self.queued = self.under_way = self._held = self._n_made = 0
        self._seconds = self._busy_seconds = self._held_seconds = 0.0
        self._counted_at: float | None = None
        self._drawn_at, self._drawn = 0.0, (0, 0, done)
        self._lock = threading.RLock()
        if verbose is None and "ipykernel" in sys.modules:
            verbose = True  # a notebook's output is no terminal, but it shows a bar of text
        self._bar = _Bar(
            total=budget,
            initial=done,
            desc=self._describe(),
            bar_format="{n}/{total} done, {desc} |{bar}|{postfix}",
            disable=None if verbose is None else not verbose,
        )

    def count(self, queued: int, held: int, made: int = 0, recalled: int = 0) -> None:
        """Take the runs that are chosen, those that the oracle holds, and the new results."""
        with self._lock:
            self._advance_clock(is_started=held > 0)
            waiting = min(self.count_waiting(), held)
            self.queued, self.under_way, self._held = queued + waiting, held - waiting, held
            self._n_made += made
            self.done += made + recalled
            is_news = (self.queued, self.under_way, self.done) != self._drawn
            has_only_started = held and not (made or recalled)  # and may last for hours
            if is_news and (has_only_started or time.monotonic() > self._drawn_at + REDRAW_SECONDS):
                self._draw()

    def end_round(self, remark: str, done: int | None = None) -> None:
        with self._lock:
            self._advance_clock(is_started=False)
            self.remark, self.done = remark, self.done if done is None else done
            self._draw()

    def close(self) -> None:
        with self._lock:
            self._draw()
            self._bar.close()

    @property
    def busy_share(self) -> float:
        return self._busy_seconds / (self.n_workers * self._seconds) if self._seconds else 0.0

    @property
    def run_seconds(self) -> float | None:
        """How long a run holds a worker. Unfinished ones count too, as the quick ones end first."""
        return self._held_seconds / self._n_made if self._n_made else None

    @property
    def seconds_left(self) -> float | None:
        if (run_seconds := self.run_seconds) is None or self.done >= self.budget:
            return None
        return max(self._seconds / self._n_made * (self.budget - self.done), run_seconds)

    def _advance_clock(self, is_started: bool) -> None:
        now = time.monotonic()
        if self._counted_at is not None and self.done < self.budget:
            step = now - self._counted_at
            self._seconds += step
            self._busy_seconds += step * min(self.under_way, self.n_workers)
            self._held_seconds += step * min(self._held, self.n_workers)
        if self._counted_at is not None or is_started:
            self._counted_at = now

    def _describe(self) -> str:
        parts = [f"{self.under_way} under way", f"{self.queued} queued"]
        if self._seconds:
            parts.append(f"{self.busy_share:.0%} busy")
        if (left := self.seconds_left) is not None:
            parts.append(f"{tqdm.format_interval(left)} left")
        return ", ".join(parts)

    def _draw(self) -> None:
        self._drawn_at, self._drawn = time.monotonic(), (self.queued, self.under_way, self.done)
        self._bar.n = self.done
        self._bar.set_description_str(self._describe(), refresh=False)
        self._bar.set_postfix_str(self.remark)


class _Bar(tqdm):
    """Forked processes share tqdm's own lock, so one killed holding it would hang the rest."""

    monitor_interval = 0  # nor does it leave a thread behind


_Bar.set_lock(threading.RLock())
