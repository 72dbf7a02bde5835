"""The progress bar, and the measure of the workers' time behind it."""

import threading
import time
from collections.abc import Callable

from tqdm import tqdm

from .._core.progress import open_bar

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
        self.budget = budget
        self.done = done
        self.n_workers = n_workers
        self.count_waiting = count_waiting
        self.remark = ""
        self.queued = 0
        self.under_way = 0
        self._n_held = 0  # by the oracle: under way, or in a cluster's queue
        self._n_made = 0

        self._seconds = 0.0
        self._busy_seconds = 0.0  # summed over the workers whose run was under way
        self._held_seconds = 0.0  # summed over the workers whose run the oracle held
        self._counted_at: float | None = None

        self._drawn_at = 0.0
        self._drawn_counts = self._counts
        self._lock = threading.RLock()
        self._bar = open_bar(
            verbose,
            total=budget,
            initial=done,
            desc=self._describe(),
            bar_format="{n}/{total} done, {desc} |{bar}|{postfix}",
        )

    def count(self, queued: int, held: int, made: int = 0, recalled: int = 0) -> None:
        """Take the runs that are chosen, those that the oracle holds, and the new results."""
        with self._lock:
            self._advance_clock(is_started=held > 0)
            waiting = min(self.count_waiting(), held)
            self.queued = queued + waiting
            self.under_way = held - waiting
            self._n_held = held
            self._n_made += made
            self.done += made + recalled

            # A start is always drawn, as the next change may be hours away.
            is_start = held > 0 and not (made or recalled)
            is_due = time.monotonic() > self._drawn_at + REDRAW_SECONDS
            if self._counts != self._drawn_counts and (is_start or is_due):
                self._draw()

    def end_round(self, remark: str, done: int | None = None) -> None:
        with self._lock:
            self._advance_clock(is_started=False)
            self.remark = remark
            if done is not None:
                self.done = done
            self._draw()

    def close(self) -> None:
        with self._lock:
            self._draw()
            self._bar.close()

    @property
    def run_seconds(self) -> float | None:
        """How long a run holds a worker. Unfinished ones count too, as the quick ones end first."""
        if not self._n_made:
            return None
        return self._held_seconds / self._n_made

    @property
    def _counts(self) -> tuple[int, int, int]:
        return self.queued, self.under_way, self.done

    def _advance_clock(self, is_started: bool) -> None:
        now = time.monotonic()
        if self._counted_at is not None and self.done < self.budget:
            step = now - self._counted_at
            self._seconds += step
            self._busy_seconds += step * min(self.under_way, self.n_workers)
            self._held_seconds += step * min(self._n_held, self.n_workers)
        if self._counted_at is not None or is_started:
            self._counted_at = now

    def _describe(self) -> str:
        parts = [f"{self.under_way} under way", f"{self.queued} queued"]
        if self._seconds:
            busy_share = self._busy_seconds / (self.n_workers * self._seconds)
            parts.append(f"{busy_share:.0%} busy")
        if self.run_seconds is not None and self.done < self.budget:
            seconds_a_result = self._seconds / self._n_made
            seconds_left = max(seconds_a_result * (self.budget - self.done), self.run_seconds)
            parts.append(f"{tqdm.format_interval(seconds_left)} left")
        return ", ".join(parts)

    def _draw(self) -> None:
        self._drawn_at = time.monotonic()
        self._drawn_counts = self._counts
        self._bar.n = self.done
        self._bar.set_description_str(self._describe(), refresh=False)
        self._bar.set_postfix_str(self.remark)
