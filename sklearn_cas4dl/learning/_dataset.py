"""The runs of a study."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from .. import sampling
from .._core.rows import among, find_keys, row_keys
from .._core.typing import Array
from ..journal import Choice, Run
from ..oracles._outcome import Outcome
from ..tables import Columns, Outputs
from ._pool import Grid, Pool

OWN_STEPS = "own steps"  # where a curve is read that is taken as it comes


@dataclass
class Dataset:
    """Every point that a study has asked for or been given, and what became of it.

    Runs keep the order in which they were chosen, whatever order their results came in.
    """

    columns: Columns
    outputs: Outputs | None = None
    runs: list[Run] = field(default_factory=list)  # withdrawn ones too
    #: A digest of the positions at which curves were read, or OWN_STEPS; None if none had steps.
    read_at: str | None = None

    # Kinds of runs

    @property
    def in_force(self) -> list[Run]:
        """The runs that have not been forgotten, replaced or retried."""
        return [run for run in self.runs if not run.withdrawn]

    @property
    def successes(self) -> list[Run]:
        return [run for run in self.in_force if run.succeeded and run.failure is None]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.in_force if run.failure is not None]

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.in_force if run.pending]

    @property
    def paid(self) -> list[Run]:
        """The finished runs that count against the budget."""
        return [run for run in self.in_force if not (run.prior or run.pending)]

    def spent(self, count_repeats: bool = False) -> int:
        if count_repeats:
            return sum(run.draws for run in self.paid)
        return len(self.paid)

    # Runs as arrays

    def inputs(self, runs: list[Run]) -> Array:
        """Return the points at which they were made; shape (n_runs, n_features)."""
        return np.reshape([run.x for run in runs], (len(runs), self.columns.n_features))

    def sites(self, runs: list[Run]) -> Array:
        """Return the points that were asked for, which differ where one came back rounded."""
        return np.reshape([run.site for run in runs], (len(runs), self.columns.n_features))

    def results(self, runs: list[Run]) -> Array:
        """Return the flat outputs of successful runs; shape (n_runs, n_outputs)."""
        n_outputs = self.outputs.size if self.outputs else 1
        return np.array([run.y for run in runs], dtype=np.float64).reshape(len(runs), n_outputs)

    def gradients(self, runs: list[Run]) -> Array | None:
        """Return their derivatives, (n_runs, n_outputs, n_features); None if none is known.

        Those by an oracle's own units, which a shared journal may bring, count as unknown.
        """
        rows = [row for row, run in enumerate(runs) if run.dy is not None and run.oracle_x is None]
        if self.outputs is None or not rows:
            return None
        table = np.full((len(runs), self.outputs.size, self.columns.n_features), np.nan)
        for row in rows:
            table[row] = runs[row].dy
        table[..., self.columns.categories] = np.nan  # a journal may have had them as numbers
        return table

    def learn_feasibility(self, pool: Grid | None, seed: int) -> sampling.Feasibility | None:
        """Return where the simulator will probably work; None until a run has failed."""
        if not self.successes or not self.failures:
            return None
        worked = self.inputs(self.successes)
        failed = self.inputs(self.failures)
        points = pool.points if pool else worked
        return sampling.learn_feasibility(worked, failed, points, self.columns, seed)

    # Looking runs up by their points

    def by_key(self) -> dict[int, Run]:
        """Index the runs in force by the `row_keys` of their points, as told and as asked for."""
        runs = self.in_force
        points = np.vstack([self.inputs(runs), self.sites(runs)])
        return dict(zip(row_keys(points).tolist(), runs + runs, strict=True))

    def site_keys(self, runs: list[Run]) -> list[int]:
        return row_keys(self.sites(runs)).tolist()

    def group_by_site(self, runs: list[Run]) -> defaultdict[int, list[Run]]:
        groups = defaultdict(list)
        for key, run in zip(self.site_keys(runs), runs, strict=True):
            groups[key].append(run)
        return groups

    def unused(self, keys: Array) -> Array:
        """Mark the keys of points that have no run in force, whether pending, failed or good."""
        used_keys = np.array(list(self.by_key()), dtype=np.uint64)
        return ~among(keys, used_keys)

    def mark_new(self, keys: Array, repeats: Array | None = None) -> Array:
        """Mark the first occurrence of each key that is `unused`, and of each repeat not held."""
        if repeats is None:
            repeats = np.zeros(len(keys), dtype=int)
        taken = self._repeats_by_key()
        is_new = np.zeros(len(keys), dtype=bool)
        for row, (key, repeat) in enumerate(zip(keys.tolist(), repeats.tolist(), strict=True)):
            is_new[row] = repeat not in taken[key]
            taken[key].add(repeat)
        return is_new

    def next_repeats(self, keys: Array) -> Array:
        """Return the `Run.repeat` of a further run at each of these keys in turn."""
        taken = self._repeats_by_key()
        repeats = []
        for key in keys.tolist():
            repeats.append(max(taken[key], default=-1) + 1)
            taken[key].add(repeats[-1])
        return np.array(repeats, dtype=int)

    def _repeats_by_key(self) -> defaultdict[int, set[int]]:
        """Return the numbers that the runs at each point have taken; 0 is taken by any run.

        A paid replicate that was told, or found in the journal, takes the lowest that is free.
        """
        taken: defaultdict[int, set[int]] = defaultdict(set)
        own = [run for run in self.in_force if not run.prior]
        for key, runs in self.group_by_site(own).items():
            numbers = {run.repeat for run in runs if run.repeat}
            free = [number for number in range(len(runs)) if number not in numbers]
            taken[key] = numbers.union(free[: len(runs) - len(numbers)])
        for key in self.by_key():
            taken[key].add(0)
        return taken

    def only_failed(self, keys: Array) -> Array:
        """Mark the keys of points where a run has failed, and none has succeeded."""
        failed = set(self.site_keys(self.failures)) - set(self.site_keys(self.successes))
        return among(keys, np.array(list(failed), dtype=np.uint64))

    def count_free(self, pool: Pool) -> int:
        """Count the distinct rows of the pool that may still be chosen."""
        return int(np.count_nonzero(pool.measure * self.unused(pool.keys)))

    # Changes

    def expect(self, outputs: Outputs | None) -> None:
        """Take up the outputs' shape, or their names, if those are not known yet."""
        if self.outputs is None:
            self.outputs = outputs
        elif outputs is not None and self.outputs.names is None:
            self.outputs = replace(self.outputs, names=outputs.names)

    def settle(self, run: Run, outcome: Outcome) -> None:
        """Give a run its result, or the cause of its failure."""
        if outcome.cause is None:
            self.expect(outcome.outputs)
        run.settle(outcome, self.outputs)

    def enter_choice(self, choice: Choice) -> list[Run]:
        """Return a pending run for each new point or repeat. A point drawn again is not run."""
        keys = row_keys(choice.points)
        is_new = self.mark_new(keys, choice.repeats)
        new = choice[is_new].as_runs()
        self.runs += new

        known = self.by_key()
        is_drawn_again = ~is_new & (choice.repeats == 0)
        for key in keys[is_drawn_again].tolist():
            known[key].draws += 1
        return new

    def add(self, new: list[Run]) -> None:
        """Append runs, but put a correction right after the run that it corrects."""
        runs = self.runs + new
        place_of_corrected: dict[int, int] = {}  # by the key of its point
        runs_at_place = defaultdict(list)
        for place, (key, run) in enumerate(zip(self.site_keys(runs), runs, strict=True)):
            is_new = place >= len(self.runs)
            if is_new and key in place_of_corrected:
                place = place_of_corrected.pop(key)
            runs_at_place[place].append(run)
            if run.withdrawn in ("replaced", "retried"):
                place_of_corrected[key] = place
        self.runs = [run for place in sorted(runs_at_place) for run in runs_at_place[place]]

    def drop(self, runs: list[Run]) -> None:
        dropped = set(runs)
        self.runs = [run for run in self.runs if run not in dropped]

    def locate(self, runs: list[Run], keys: Array, positions: Array) -> None:
        """Set the runs' positions, given the keys and the increasing positions of a pool's rows."""
        runs = [run for run in runs if not run.prior]
        asked_rows = find_keys(row_keys(self.sites(runs)), keys)
        told_rows = find_keys(row_keys(self.inputs(runs)), keys)
        rows = np.where(asked_rows < 0, told_rows, asked_rows)
        for run, row in zip(runs, rows, strict=True):
            if row < 0:
                run.position = -1
                continue
            # A pool may repeat a point, and then the run stays at the copy that it has.
            own_row = min(int(np.searchsorted(positions, run.position)), len(keys) - 1)
            is_in_place = positions[own_row] == run.position and keys[own_row] == keys[row]
            if not is_in_place:
                run.position = int(positions[row])
