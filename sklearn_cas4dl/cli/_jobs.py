"""What becomes of a study's SLURM jobs between one ``run`` and the next."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..journal import Run
from ..oracles import CommandOracle
from ..oracles.command._tickets import TICKETS, Ticket, cancel_unfinished, open_tickets, point_key
from ._console import say
from ._study import StudyFile, Undecided


def cancel_jobs(tickets: list[Ticket], why: str) -> None:
    if cancelled := cancel_unfinished(tickets):
        say(f"{_count(cancelled)} cancelled, {why}.")


def _count(tickets: list[Ticket]) -> str:
    return "1 SLURM job is" if len(tickets) == 1 else f"{len(tickets)} SLURM jobs are"


def refuse_open_jobs(study: StudyFile, advice: str) -> None:
    if tickets := open_tickets(study.folder):
        raise Undecided(
            f"{_count(tickets)} not yet collected. {advice} To give them up, cancel them and "
            f"delete {study.folder / TICKETS}."
        )


def settle_jobs(
    study: StudyFile, oracle: CommandOracle, runs: dict[int, Run], keep_runs: bool
) -> None:
    """Leave open only the jobs that the loop may take up."""
    if not (tickets := open_tickets(study.folder)):
        return
    case, recorded = oracle.case(study.columns()), {}
    for run in runs.values():
        point = {name: column.tolist()[0] for name, column in study.by_name(run.x[None]).items()}
        recorded[point_key(point)] = run
    outdated = []
    for ticket in tickets:
        if (twin := recorded.get(ticket.point)) and (twin.finished or 0) > ticket.created:
            # The study was killed just before it closed this ticket.
            may_go = twin.succeeded and not case.keep and case.pack(ticket.folder)
            ticket.close(keep_folder=not may_go)
        elif ticket.simulator != case.simulator and keep_runs:
            ticket.simulator = case.simulator
            ticket.write()
        elif ticket.simulator != case.simulator:
            outdated.append(ticket)
    cancel_jobs(outdated, "as what is run has changed")
    for ticket in outdated:
        if ticket.is_finished:
            ticket.close(keep_folder=True)
    if oracle.slurm is None and len(runs) < study.settings["runs"]:
        refuse_open_jobs(study, "Put [slurm] back in the study file.")


@contextmanager
def leaving_no_job(study: StudyFile) -> Iterator[None]:
    """The oracle cancels only the jobs that it has taken up. After a fault, all go on."""
    try:
        yield
    except KeyboardInterrupt:
        cancel_unfinished(open_tickets(study.folder))
        raise
    cancel_jobs(open_tickets(study.folder), "as the study has no more use for them")
    if unused := open_tickets(study.folder):
        warnings.warn(
            f"{_count(unused)} left over from another design or budget, and the model has not "
            f"seen them. One is in {unused[0].folder}",
            stacklevel=2,
        )
