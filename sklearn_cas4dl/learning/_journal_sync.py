"""The one path between a study's dataset and its journal."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from .._core.typing import Array
from ..journal import Journal, Run
from ..journal._run import new_uid
from ._recovery import Recovery
from ._study import Dataset


@dataclass
class JournalSync:
    """Keeps a dataset and a journal, if there is one, in agreement."""

    dataset: Dataset
    journal: Journal | None
    adopts_all: bool  # else only runs at the dataset's own points: folds may share a journal
    recovery: Recovery | None = None  # takes the finished runs where there is no journal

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
        if (journal := self.journal) is not None:
            with journal.locked():
                self._pull(journal)
                self._push(journal)

    def save(self, runs: list[Run]) -> None:
        """Commit runs that have just finished. They overtake what stood at their points."""
        if (journal := self.journal) is None:
            if self.recovery is not None:
                self.recovery.keep(runs, self.dataset.outputs)
            return
        with journal.locked():
            for run in runs:
                others = journal.runs_at(run.point, None)
                run.uid = next((other.uid for other in others if other.pending), run.uid)
                for failure in (other for other in others if other.cause):
                    failure.withdrawn = "retried"
                    journal.write([failure], None)
            journal.write(runs, self.dataset.outputs)

    def save_warnings(self, warnings: list[Warning]) -> None:
        """Keep those of the latest answer for ``cas4dl status``, if the journal can be written."""
        if self.journal is not None and (warnings or self.journal.setting("answer_warnings")):
            with suppress(OSError), self.journal.locked():
                self.journal.set("answer_warnings", [str(warning) for warning in warnings])

    def recall(self, run: Run, retry_failed: bool) -> bool:
        """Give a pending run the journal's result, if it has one, and take its replicates too."""
        if (journal := self.journal) is None:
            return False
        self._expect_outputs(journal)
        found = [old for old in journal.runs_at(run.point, self.dataset.outputs) if not old.pending]
        found.sort(key=lambda old: not old.succeeded)
        if not found or (retry_failed and not found[0].succeeded):
            return False
        run.uid = found[0].uid
        run.take_result_of(found[0])
        for replicate in found[1:]:
            _place_with(replicate, run)
            replicate.prior = True  # one point was asked for, so one counts
        self.dataset.runs += found[1:]
        return True

    def _expect_outputs(self, journal: Journal) -> None:
        journal.check_outputs(self.dataset.outputs)  # another process may have set them just now
        self.dataset.expect(journal.outputs)

    def _pull(self, journal: Journal) -> None:
        self._expect_outputs(journal)
        states, dataset = journal.states(), self.dataset
        for run in dataset.runs:
            if run.uid in states and states[run.uid] != (run.finished, run.withdrawn):
                _merge(run, journal.read([run.uid], dataset.outputs)[0])
        own = {run.uid for run in dataset.runs}
        if self.adopts_all:
            others = journal.read([uid for uid in states if uid not in own], dataset.outputs)
        else:
            found = (journal.runs_at(run.point, dataset.outputs) for run in self._shared())
            others = list({r.uid: r for runs in found for r in runs if r.uid not in own}.values())
        if others:
            self._adopt(others, known=set(states))

    def _shared(self) -> list[Run]:
        """Prior runs stay out of the journal, as they are in the model's units."""
        return [run for run in self.dataset.runs if not run.prior]

    def _adopt(self, others: list[Run], known: set[str]) -> None:
        """A run may have reached both by separate ways, as through a saved model."""
        at_point = defaultdict(list)
        for run in self.dataset.runs:
            for point in {_bits(run.point), _bits(run.site)}:
                at_point[point].append(run)
        new = []
        for other in others:
            here = at_point[_bits(other.x)] or at_point[_bits(other.site)]
            unmatched = [run for run in here if run.uid not in known]
            same = [run for run in unmatched if run.has_result_of(other)]
            if not other.withdrawn:
                same += [run for run in unmatched if run.pending or other.pending]
            if same:
                same[0].uid = other.uid
                _merge(same[0], other)
                continue
            if here:
                _place_with(other, here[0])
            new.append(other)
        self.dataset.add(new)

    def _push(self, journal: Journal) -> None:
        states = journal.states()
        runs = [run for run in self.dataset.runs if not run.prior or run.uid in states]
        ahead = [run for run in runs if states.get(run.uid) != (run.finished, run.withdrawn)]
        journal.write(ahead, self.dataset.outputs)


def _bits(point: Array) -> bytes:
    return (point + 0.0).tobytes()


def _place_with(run: Run, neighbour: Run) -> None:
    """Give a run from the journal the pool row and the model's units of one at the same point."""
    run.position = neighbour.position
    if neighbour.oracle_x is not None:
        run.x, run.oracle_x, run.asked_as = neighbour.x, run.x, None


def _merge(run: Run, stored: Run) -> None:
    if stored.pending:
        if stored.withdrawn and not run.pending:  # abandoned there, but answered here
            run.uid = new_uid()
            return
    elif run.pending and not run.withdrawn:
        run.take_result_of(stored)
    elif run.has_result_of(stored):
        run.finished = stored.finished
    else:  # answered differently in two places, which makes two runs
        run.uid = new_uid()
        return
    run.withdrawn = stored.withdrawn or run.withdrawn
