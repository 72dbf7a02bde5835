"""The one path between a study's dataset and its journal."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from .._core.rows import row_keys
from .._core.typing import Array
from ..journal import Journal, Run
from ..journal._run import new_uid
from ._dataset import Dataset
from ._recovery import Recovery


@dataclass
class JournalSync:
    """Keeps a dataset and a journal, if there is one, in agreement."""

    dataset: Dataset
    journal: Journal | None
    adopts_all: bool  # else only runs at the dataset's own points: folds may share a journal
    recovery: Recovery | None = None  # takes the finished runs where there is no journal
    # Copies for another thread share these two, as their own datasets have none of the runs.
    #: The study's finished runs by their points. A repeat must not recall one of them.
    held: defaultdict[bytes, set[Run]] = field(default_factory=lambda: defaultdict(set))
    #: How many repeats a resumed study will ask for, by the key of their point.
    repeats_ahead: Counter[int] = field(default_factory=Counter)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Change the dataset with no other process in between, and commit the change."""
        if self.journal is None:
            yield
            return
        with self.journal.locked():
            self.sync()
            yield
            self._push(self.journal)

    def sync(self) -> None:
        """Take what the journal has and the dataset lacks, and then the other way round."""
        if self.journal is None:
            return
        with self.journal.locked():
            self._pull(self.journal)
            self._push(self.journal)
        self._hold([run for run in self.dataset.in_force if not run.pending])

    def check_writable(self) -> None:
        """A finished study can be read from a journal that cannot be written, but not go on."""
        if self.journal is None:
            return
        refusal = self.journal.write_refusal()
        if refusal is not None:
            raise refusal

    def save(self, runs: list[Run]) -> None:
        """Commit runs that have just finished. They overtake what stood at their points."""
        journal = self.journal
        if journal is None:
            if self.recovery is not None:
                self.recovery.keep(runs, self.dataset.outputs)
            return
        with journal.locked():
            for run in runs:
                self._overtake(journal, run)
            journal.write(runs, self.dataset.outputs)
        self._hold(runs)

    def _overtake(self, journal: Journal, run: Run) -> None:
        """Let a new result answer a pending run at its point, and withdraw the failures there.

        A repeat was not asked for elsewhere, and is the retry of one failure at most.
        """
        failures = [stored for stored in self._not_held(journal, run) if stored.cause]
        if run.repeat:
            failures = failures[:1]
        else:
            pending = [stored for stored in journal.runs_at(run.point, None) if stored.pending]
            if pending:
                run.uid = pending[0].uid
        for failure in failures:
            failure.withdrawn = "retried"
        journal.write(failures, None)

    def save_warnings(self, warnings: list[Warning]) -> None:
        """Keep those of the latest answer for ``cas4dl status``, if the journal can be written."""
        if self.journal is not None and (warnings or self.journal.setting("answer_warnings")):
            with suppress(OSError), self.journal.locked():
                self.journal.set("answer_warnings", [str(warning) for warning in warnings])

    def recall(self, run: Run, retry_failed: bool) -> bool:
        """Give a pending run the journal's result, if it has one that the study does not hold.

        A point's first run also brings its replicates, but for those that the study will ask for.
        """
        if self.journal is None:
            return False
        self._expect_outputs(self.journal)
        finished = self._not_held(self.journal, run)
        if not finished:
            return False
        if retry_failed or not run.repeat:
            finished.sort(key=lambda stored: not stored.succeeded)  # successes first
        best = finished[0]
        if retry_failed and not best.succeeded:
            return False

        run.uid = best.uid
        run.take_result_of(best)
        self._hold([run])
        if not run.repeat:
            self._take_replicates(run, finished[1:])
        return True

    def _take_replicates(self, run: Run, stored: list[Run]) -> None:
        n_ahead = self.repeats_ahead[row_keys(run.x[None]).item()]
        replicates = stored[n_ahead:]
        for replicate in replicates:
            _place_with(replicate, run)
            replicate.prior = True  # one point was asked for, so one counts
        self.dataset.runs += replicates
        self._hold(replicates)

    def _hold(self, runs: list[Run]) -> None:
        for run in runs:
            for point in (run.point, run.site):
                self.held[_bits(point)].add(run)

    def _not_held(self, journal: Journal, run: Run) -> list[Run]:
        """Return the journal's results at a run's point that the study lacks, oldest first."""
        at_point = journal.runs_at(run.point, self.dataset.outputs)
        stored = {each.uid: each for each in at_point if not each.pending}
        held = self.held[_bits(run.point)]
        # Prior runs may have been read from this very journal, and have other ids here.
        unknown = [each for each in held if each.uid not in stored]
        for each in held:
            stored.pop(each.uid, None)
        for each in unknown:
            same = [uid for uid, other in stored.items() if each.has_values_of(other)]
            if same:
                del stored[same[0]]
        return list(stored.values())

    def _expect_outputs(self, journal: Journal) -> None:
        journal.check_outputs(self.dataset.outputs)  # another process may have set them just now
        self.dataset.expect(journal.outputs)

    def _pull(self, journal: Journal) -> None:
        self._expect_outputs(journal)
        dataset = self.dataset
        states = journal.states()
        for run in dataset.runs:
            if run.uid in states and states[run.uid] != _state_of(run):
                (stored,) = journal.read([run.uid], dataset.outputs)
                _merge(run, stored)

        own_uids = {run.uid for run in dataset.runs}
        if self.adopts_all:
            others = journal.read([uid for uid in states if uid not in own_uids], dataset.outputs)
        else:
            others = [run for run in self._read_at_own_points(journal) if run.uid not in own_uids]
        if others:
            self._adopt(others, stored_uids=set(states))

    def _read_at_own_points(self, journal: Journal) -> list[Run]:
        """Prior runs stay out of the journal, as they are in the model's units."""
        by_uid = {}
        for run in self.dataset.runs:
            if not run.prior:
                for stored in journal.runs_at(run.point, self.dataset.outputs):
                    by_uid[stored.uid] = stored
        return list(by_uid.values())

    def _adopt(self, others: list[Run], stored_uids: set[str]) -> None:
        """Add the journal's runs. One may be here under another id, as through a saved model."""
        runs_at = defaultdict(list)
        for run in self.dataset.runs:
            for point in {_bits(run.point), _bits(run.site)}:
                runs_at[point].append(run)

        new = []
        for other in others:
            here = runs_at[_bits(other.x)] or runs_at[_bits(other.site)]
            unstored = [run for run in here if run.uid not in stored_uids]
            same = _find_same(other, unstored)
            if same is not None:
                same.uid = other.uid
                _merge(same, other)
                continue
            if here:
                _place_with(other, here[0])
            new.append(other)
        self.dataset.add(new)

    def _push(self, journal: Journal) -> None:
        states = journal.states()
        shared = [run for run in self.dataset.runs if not run.prior or run.uid in states]
        changed = [run for run in shared if states.get(run.uid) != _state_of(run)]
        journal.write(changed, self.dataset.outputs)


def _state_of(run: Run) -> tuple[float | None, str | None]:
    return run.finished, run.withdrawn


def _bits(point: Array) -> bytes:
    return (point + 0.0).tobytes()  # adding 0 turns -0 into 0


def _find_same(stored: Run, runs: list[Run]) -> Run | None:
    """Find a stored run among some at its point: by its result, or as either is still pending."""
    same = [run for run in runs if run.has_result_of(stored)]
    if not stored.withdrawn:
        same += [run for run in runs if run.pending or stored.pending]
    return next(iter(same), None)


def _place_with(run: Run, neighbour: Run) -> None:
    """Give a run from the journal the pool row and the model's units of one at the same point."""
    run.position = neighbour.position
    if neighbour.oracle_x is not None:
        run.oracle_x = run.x
        run.x = neighbour.x
        run.asked_as = None


def _merge(run: Run, stored: Run) -> None:
    """Bring a run up to its record in the journal. If the two conflict, they become two runs."""
    if stored.pending:
        if stored.withdrawn and not run.pending:  # abandoned there, but answered here
            run.uid = new_uid()
            return
    elif run.pending and not run.withdrawn:
        run.take_result_of(stored)
    elif run.has_result_of(stored):
        run.finished = stored.finished
    else:  # answered differently in two places
        run.uid = new_uid()
        return
    run.withdrawn = stored.withdrawn or run.withdrawn
