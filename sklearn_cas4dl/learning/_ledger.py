"""Every point that a study has asked for or been given, and what became of it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.rows import among, find_keys, row_keys
from .._core.typing import Array
from ..oracles import Outcome, Run
from ..tables import Columns, Outputs


@dataclass
class Ledger:
    """Runs keep the order in which they were chosen, whatever order their results came in."""

    columns: Columns
    outputs: Outputs | None = None
    runs: list[Run] = field(default_factory=list)  # withdrawn ones too

    @property
    def in_force(self) -> list[Run]:
        return [run for run in self.runs if not run.withdrawn]

    @property
    def successes(self) -> list[Run]:
        return [run for run in self.in_force if run.succeeded]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.in_force if run.cause is not None]

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.in_force if run.pending]

    def spent(self, count_repeats: bool = False) -> int:
        paid = [run for run in self.in_force if not (run.prior or run.pending)]
        return sum(run.draws for run in paid) if count_repeats else len(paid)

    def inputs(self, runs: list[Run]) -> Array:
        return np.reshape([run.x for run in runs], (len(runs), self.columns.n_features))

    def sites(self, runs: list[Run]) -> Array:
        return np.reshape([run.site for run in runs], (len(runs), self.columns.n_features))

    def results(self, runs: list[Run]) -> Array:
        """Return the flat outputs of successful runs."""
        size = self.outputs.size if self.outputs else 1
        return np.array([run.y for run in runs], dtype=np.float64).reshape(len(runs), size)

    def by_key(self) -> dict[int, Run]:
        """Index the runs in force by their points, as asked for and as told."""
        runs = self.in_force
        keys = row_keys(np.vstack([self.inputs(runs), self.sites(runs)])).tolist()
        return dict(zip(keys, runs + runs, strict=True))

    def unused(self, keys: Array) -> Array:
        return ~among(keys, np.array(list(self.by_key()), dtype=np.uint64))

    def expect(self, outputs: Outputs | None) -> None:
        """Take up the outputs' shape, or their names, if those are not known yet."""
        if self.outputs is None:
            self.outputs = outputs
        elif outputs is not None and self.outputs.names is None:
            self.outputs = replace(self.outputs, names=outputs.names)

    def settle(self, run: Run, outcome: Outcome) -> None:
        if outcome.cause is None:
            self.expect(outcome.outputs)
        run.settle(outcome, self.outputs)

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

    def add(self, new: list[Run]) -> None:
        """Append runs, but put a correction in the place of the run that it corrects."""
        runs = self.runs + new
        keys = row_keys(self.sites(runs)).tolist()
        last_corrected: dict[int, int] = {}
        places = defaultdict(list)
        for place, (key, run) in enumerate(zip(keys, runs, strict=True)):
            if place >= len(self.runs) and key in last_corrected:
                place = last_corrected.pop(key)
            places[place].append(run)
            if run.withdrawn in ("replaced", "retried"):
                last_corrected[key] = place
        self.runs = [run for place in sorted(places) for run in places[place]]

    def drop(self, runs: list[Run]) -> None:
        dropped = set(runs)
        self.runs = [run for run in self.runs if run not in dropped]

    def locate(self, runs: list[Run], keys: Array, positions: Array) -> None:
        """Point runs at their rows, given the keys and the positions of a pool's rows."""
        runs = [run for run in runs if not run.prior]
        rows = find_keys(row_keys(self.sites(runs)), keys)
        told_rows = find_keys(row_keys(self.inputs(runs)), keys)
        for run, row in zip(runs, np.where(rows < 0, told_rows, rows), strict=True):
            now = min(int(np.searchsorted(positions, run.position)), len(keys) - 1)
            if row < 0:
                run.position = -1
            elif positions[now] != run.position or keys[now] != keys[row]:  # a pool may repeat rows
                run.position = int(positions[row])
