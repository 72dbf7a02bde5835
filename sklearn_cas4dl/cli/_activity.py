"""What a study is doing just now: its runs queued and under way, and the time that is left."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass, field

from ..journal import Journal, Run, claimed_points
from ..oracles._outcome import MachineryError
from ..oracles.command._case import FOLDER_PREFIX
from ..oracles.command._files import RunRecord
from ..oracles.command._job_script import JobFiles
from ..oracles.command._slurm import squeue
from ..oracles.command._tickets import open_tickets
from ._console import duration
from ._study import StudyFile

SQUEUE_SECONDS = 5.0  # after which the jobs' own files must do


@dataclass
class Activity:
    queued: int = 0
    under_way: list[float] = field(default_factory=list)  # the seconds that each has had
    uncollected: list[float] = field(default_factory=list)  # the same, of jobs that have ended
    stopped: int = 0  # jobs that the cluster ended

    @classmethod
    def on_cluster(cls, study: StudyFile) -> "Activity":
        activity, tickets, jobs = cls(), open_tickets(study.folder), None
        with suppress(MachineryError):
            jobs = squeue(SQUEUE_SECONDS) if tickets else None
        for ticket in tickets:
            files, job = JobFiles.read(ticket.folder), (jobs or {}).get(ticket.name)
            is_forgotten = jobs is not None and job is None and ticket.job_id is not None
            if files.ended is not None:
                activity.uncollected.append(files.seconds)
            elif files.notice or is_forgotten or (job and job.is_over):
                activity.stopped += 1
            elif files.started is None:
                activity.queued += 1
            else:
                activity.under_way.append(files.seconds)
        return activity

    @classmethod
    def on_this_machine(cls, study: StudyFile, runs: dict[int, Run], began: float) -> "Activity":
        """A folder that is older than the process is that of an interrupted run."""
        activity = cls()
        for folder in study.folder.glob(f"{FOLDER_PREFIX}*"):
            record = RunRecord.read(folder)
            if record and record.is_unfinished and record.simulator:
                start = record.started / 1e9
                activity.under_way += [time.time() - start] if start > began else []
        if waiting := claimed_points(study.journal.resolve()):
            with closing(Journal(study.journal)) as journal:
                journal.columns = journal.stored_columns or study.columns()
                waiting -= {journal.blobs(run.x[None])[0] for run in runs.values()}
            activity.queued = max(len(waiting) - len(activity.under_way), 0)
        return activity

    def describe(self) -> str:
        text = f"{len(self.under_way)} under way, {self.queued} queued"
        if self.uncollected:
            text += f", {len(self.uncollected)} ended and not yet collected"
        return text + (f", {self.stopped} stopped by the cluster." if self.stopped else ".")

    def busy_share(self, runs: dict[int, Run], workers: int, began: float) -> float | None:
        """The share of the workers' time that went into runs, since this process's first."""
        now = time.time()
        spans = [(now - seconds, now) for seconds in [*self.under_way, *self.uncollected]]
        spans += [
            (run.finished - run.seconds, run.finished) for run in runs.values() if run.finished
        ]
        spans = [(max(start, began), end) for start, end in spans if end > max(start, began)]
        if not spans:
            return None
        busy = sum(end - start for start, end in spans)
        return min(busy / (workers * (now - min(spans)[0])), 1.0)

    def describe_time_left(self, mean: float, n_left: int, workers: int, busy: float | None) -> str:
        """At the busy share so far, which allows for the queue and for training."""
        n_unstarted = max(n_left - len(self.under_way) - len(self.uncollected), 0)
        rests = [max(mean - seconds, mean / 2) for seconds in self.under_way]
        shared = (n_unstarted * mean + sum(rests)) / (workers * (busy or 1.0))
        left = max(shared, *rests, mean * bool(n_unstarted))
        return f"A run takes {duration(mean)} on average; the rest need {duration(left)}."
