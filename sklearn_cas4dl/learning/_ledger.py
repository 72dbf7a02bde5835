"""Every point that a study has asked for or been given, and what became of it."""

from dataclasses import dataclass, field

import numpy as np

from .._rows import among, row_keys
from .._typing import Array
from ..oracles import Outcome

ROUNDING = 1e-5  # of an input's spread: how far a told point may lie from the one asked for


@dataclass
class Run:
    x: Array
    position: int = -1  # in the pool; -1 if from outside it
    y: Array | None = None
    cause: str | None = None
    draws: int = 1  # Christoffel sampling draws with replacement
    prior: bool = False  # paid for before this study
    asked_as: Array | None = None  # the pool row, if x came back from a file slightly rounded

    @property
    def pending(self) -> bool:
        return self.y is None and self.cause is None

    def settle(self, outcome: Outcome) -> None:
        self.y, self.cause = outcome.value, outcome.cause


@dataclass
class Ledger:
    """Runs keep the order in which they were chosen, whatever order their results came in."""

    n_features: int
    runs: list[Run] = field(default_factory=list)

    @property
    def successes(self) -> list[Run]:
        return [run for run in self.runs if run.y is not None]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if run.cause is not None]

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.runs if run.pending]

    @property
    def output_shape(self) -> tuple[int, ...] | None:
        return next((run.y.shape for run in self.runs if run.y is not None), None)

    def spent(self, count_repeats: bool = False) -> int:
        paid = [run for run in self.runs if not (run.prior or run.pending)]
        return sum(run.draws for run in paid) if count_repeats else len(paid)

    def inputs(self, runs: list[Run]) -> Array:
        return np.reshape([run.x for run in runs], (len(runs), self.n_features))

    def outputs(self, runs: list[Run]) -> Array:
        shape = self.output_shape or ()
        return np.reshape([np.ravel(run.y) for run in runs], (len(runs), *shape))  # type: ignore[arg-type]

    def by_key(self) -> dict[int, Run]:
        rounded = [(run.asked_as, run) for run in self.runs if run.asked_as is not None]
        pairs = [(run.x, run) for run in self.runs] + rounded
        keys = row_keys(np.reshape([x for x, _ in pairs], (len(pairs), self.n_features)))
        return {key: run for key, (_, run) in zip(keys.tolist(), pairs, strict=True)}

    def unused(self, keys: Array) -> Array:
        return ~among(keys, np.array(list(self.by_key()), dtype=np.uint64))

    def draw(self, points: Array, positions: Array) -> list[Run]:
        """Enter chosen points, and return the new ones; a repeat only counts once more."""
        known, new = self.by_key(), []
        for key, x, position in zip(row_keys(points).tolist(), points, positions, strict=True):
            if key in known:
                known[key].draws += 1
            else:
                known[key] = Run(x.copy(), int(position))
                new.append(known[key])
        self.runs += new
        return new

    def drop(self, runs: list[Run]) -> None:
        dropped = set(map(id, runs))
        self.runs = [run for run in self.runs if id(run) not in dropped]

    def receive(self, points: Array, outcomes: list[Outcome], prior: bool = False) -> list[Run]:
        """Enter results, and return the runs that changed. Telling one twice changes nothing."""
        known, changed = self.by_key(), []
        keys = row_keys(points).tolist()
        exact = {id(known[key]) for key in keys if key in known}
        unclaimed = [run for run in self.pending if id(run) not in exact]
        reach = ROUNDING * np.ptp(np.vstack([self.inputs(self.runs), points]), axis=0)
        for key, x, outcome in zip(keys, points, outcomes, strict=True):
            run = known.get(key) or self._rounded_from(x, unclaimed, reach)
            if run is not None and run.y is not None:
                if outcome.cause or (run.y == outcome.value).all() or self._holds(x, outcome.value):
                    continue
                run = None  # a replicate of a noisy run
            if run is None:
                run = Run(x.copy(), prior=prior)
                self.runs.append(run)
            elif run.cause and outcome.cause:
                continue
            run.settle(outcome)
            known[key] = run
            changed.append(run)
        return changed

    def catch_up(
        self, asked: list[tuple[Array, int]], results: list[tuple[Array, Outcome]]
    ) -> None:
        """Take in what a journal holds."""
        if asked:
            points, positions = map(np.array, zip(*asked, strict=True))
            new = self.unused(row_keys(points))
            self.draw(points[new], positions[new])
        if results:
            self.receive(np.array([x for x, _ in results]), [outcome for _, outcome in results])

    def _holds(self, x: Array, y: Array) -> bool:
        same_point = (run for run in self.successes if run.x[0] == x[0] and (run.x == x).all())
        return any(np.all(run.y == y) for run in same_point)

    def _rounded_from(self, x: Array, unclaimed: list[Run], reach: Array) -> Run | None:
        close = (np.abs(self.inputs(unclaimed) - x) <= reach + 1e-7 * np.abs(x)).all(1)
        if not close.any():
            return None
        run = unclaimed.pop(int(close.argmax()))
        run.asked_as, run.x = run.x, x.copy()
        return run
