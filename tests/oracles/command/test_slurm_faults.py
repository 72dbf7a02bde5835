"""What a cluster does to a study, played by scripts that stand in for SLURM's commands."""

import os
import stat
import sys
from pathlib import Path

import numpy as np
import pytest

from sklearn_cas4dl import CommandOracle, OracleError, OracleWarning
from sklearn_cas4dl.oracles.command import _slurm, _submission

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="a job script needs coreutils"),
    pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning"),
]

# The file `queue` has a line for each job that was ever made.
PRELUDE = """#!/bin/sh
cd "$CLUSTER"
for word; do case $word in --job-name=*) name=${word#*=} ;; --chdir=*) run=${word#*=} ;; esac; done
next=$(($(wc -l < queue) + 1))
enqueue() { echo "$next|$1|${2:-None}|$name" >> queue; echo "$run" > last; }
start() { run=$(cat last); SLURM_JOB_ID=$(wc -l < queue) sh "$run/cas4dl-job.sh" "$run" "${1:-0}"; }
accept() { enqueue "${1:-COMPLETED}"; start $2; echo $next; }
refuse() { echo "sbatch: error: $1" >&2; exit 1; }
count() { echo >> $1; wc -l < $1; }
"""
CANCELLED = "slurmstepd: error: *** STEP 1.0 ON n1 CANCELLED AT 2025-01-01T00:00:00 ***"
UNDISTURBED = "echo '   RunTime=1-00:00:00 TimeLimit=UNLIMITED'"
LIMIT = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"


def mock(**programs):
    for name, text in programs.items():
        Path(name).write_text(f"{PRELUDE}{text}\n")
        Path(name).chmod(0o755)


@pytest.fixture(autouse=True)
def cluster(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("CLUSTER", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(_slurm, "POLL_SECONDS", 0.01)
    monkeypatch.setattr(_slurm, "URGENT_POLL_SECONDS", 0.01)
    monkeypatch.setattr(_submission, "LOOK_SECONDS", (0.01, 0.01))
    monkeypatch.setattr(_slurm.shared_queue, "is_down", False)
    Path("queue").touch()
    mock(sbatch="accept", squeue="cat queue", scontrol="exit 1", sleep="")
    mock(scancel='sed -i "s/^$2|PENDING/$2|CANCELLED/" queue')


def outcome_of(script="", **settings):
    settings = {"folder": "runs", "slurm": {}} | settings
    command = ["sh", "-c", script + "\necho y = {{x0}}"]
    oracle = CommandOracle(command, outputs={"y": {"after": "y ="}}, **settings)
    [(_, outcome)] = oracle.stream(np.array([[7.0]]))
    return outcome


def in_jobs_up_to(last, script):
    return f"if [ $SLURM_JOB_ID -le {last} ]; then {script}; fi"


def states():
    return [line.split("|")[1] for line in Path("queue").read_text().splitlines()]


def tickets():
    return list(Path("runs").glob("cas4dl-jobs/*"))


@pytest.mark.parametrize("code", [0, 1, 143])
@pytest.mark.parametrize("witness", ["scontrol", "squeue", "stderr", "stdout"])
def test_a_preempted_run_is_made_again_whoever_tells_of_it(witness, code):
    said = {"stderr": f"echo '{CANCELLED}' >&2", "stdout": f"echo '{CANCELLED}'"}.get(witness, ":")
    if witness == "scontrol":
        line = "   PreemptEligibleTime=2025-01-01T00:00:00 PreemptTime=$when"
        mock(scontrol=f'when=None; [ $3 = 1 ] && when=12:00; {UNDISTURBED}; echo "{line}"')
    if witness == "squeue":
        mock(sbatch="if [ $next = 1 ]; then accept PREEMPTED; else accept; fi")
    with pytest.warns(OracleWarning, match="submitted again"):
        outcome = outcome_of(in_jobs_up_to(1, f"{said}; echo y = 0.1; exit {code}"))
    assert (outcome.value, outcome.cause) == (7, None)
    assert len(states()) == 2


def test_preemptions_are_not_counted_against_a_run():
    mock(scontrol=f"{UNDISTURBED}; [ $3 -le 6 ] && echo '   PreemptTime=2025-01-01T00:00:00'")
    assert outcome_of(in_jobs_up_to(6, "exit 143")).value == 7


def test_a_preemption_after_the_solver_s_end_loses_nothing():
    mock(sbatch="accept PREEMPTED", scontrol=UNDISTURBED)
    assert outcome_of().value == 7
    assert len(states()) == 1


@pytest.mark.parametrize(
    "first", ["srun: error: n1: task 3: Exited with exit code 9", "application called MPI_Abort"]
)
def test_a_step_that_its_own_task_brought_down_fails_the_point_at_once(first):
    assert "exit code 9" in outcome_of(f"echo '{first}\n{CANCELLED}' >&2; exit 9").cause
    assert len(states()) == 1


def test_a_step_that_is_always_cancelled_is_never_believed():
    script = f"echo '{CANCELLED}' >&2"
    with pytest.raises(OracleError, match="5 times in vain"):  # each may be a preemption
        outcome_of(script)
    mock(scontrol=UNDISTURBED)
    assert "cancelled its step in two jobs" in outcome_of(script).cause
    assert len(states()) == 5 + 2


def test_a_timeout_that_passed_in_suspension_is_not_the_point_s():
    clock = "echo $((100 * $(count ticks)))"  # so every job seems to take 100 s
    mock(date=clock, sbatch="accept FAILED 100", scontrol="echo '   RunTime=00:00:09'")
    assert outcome_of(in_jobs_up_to(1, "exit 124"), timeout=100).value == 7
    mock(scontrol="echo '   RunTime=00:01:40'")
    assert "timed out after 100 s" in outcome_of("exit 124", timeout=100).cause


@pytest.mark.parametrize("error", ["Unexpected missing socket error", "Rate limit exceeded"])
def test_a_passing_error_is_waited_out(error):
    mock(sbatch=f"[ $(count calls) -le 4 ] && refuse '{error}'; accept")
    assert outcome_of().value == 7
    assert len(states()) == 1


@pytest.mark.parametrize("error", ["Unexpected missing socket error", "Something unheard of"])
def test_a_job_that_exists_despite_an_error_is_not_submitted_again(error):
    mock(sbatch=f"enqueue PENDING; refuse '{error}'")
    mock(squeue="[ $(count polls) = 3 ] && start; cat queue")
    assert outcome_of().value == 7
    assert len(states()) == 1


def test_the_search_for_such_a_job_gives_the_controller_time(monkeypatch):
    """The job shows only a while after sbatch has failed."""
    monkeypatch.setattr(_slurm, "POLL_SECONDS", 0.5)
    mock(sbatch="enqueue PENDING; date +%s%N > made; refuse 'Socket timed out'")
    mock(squeue="[ $(($(date +%s%N) - $(cat made))) -lt 400000000 ] || { start; cat queue; }")
    assert outcome_of().value == 7
    assert len(states()) == 1


@pytest.mark.parametrize("queue", ["", "5|RUNNING|None|the study itself\n"])
def test_a_limit_that_no_job_fills_stops_the_study(queue, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "5")
    Path("queue").write_text(queue)
    mock(sbatch=f'refuse "AssocMaxSubmitJobLimit {LIMIT}"')
    with pytest.raises(OracleError, match=r"AssocMaxSubmitJobLimit.*Set slurm\.account"):
        outcome_of()
    assert [path.name for path in Path("runs").rglob("*")] == ["cas4dl-jobs"]


@pytest.mark.parametrize(
    ("limit", "queue"),
    [("QOSMaxSubmitJobPerUserLimit", "1|RUNNING|None|other\n"), ("AssocGrpSubmitJobsLimit", "")],
)
def test_a_limit_that_other_jobs_fill_is_waited_out(limit, queue):
    Path("queue").write_text(queue)
    mock(sbatch=f'[ $(count calls) -le 6 ] && refuse "{limit} {LIMIT}"; accept')
    assert outcome_of().value == 7


@pytest.mark.parametrize(
    ("reason", "advice"),
    [
        ("AssocGrpCPUMinutesLimit", "allocation is spent"),
        ("QOSGrpGRESMinutes", "allocation is spent"),
        ("InvalidAccount", "slurm.account"),
        ("QOSNotAllowed", "slurm.qos"),
    ],
)
def test_a_reason_that_never_clears_warns_and_then_stops_the_study(reason, advice):
    mock(sbatch=f"enqueue PENDING {reason}; echo $next")
    with (
        pytest.warns(OracleWarning, match=reason),
        pytest.raises(OracleError, match=f"{reason}.*{advice}.*No point is recorded as failed"),
    ):
        outcome_of()
    assert (states(), tickets()) == (["CANCELLED"], [])


@pytest.mark.parametrize(
    ("reason", "options"),
    [
        ("AssocGrpCPURunMinutesLimit", {}),
        ("PartitionDown", {}),
        ("PartitionTimeLimit", {"partition": "short,long"}),
    ],
)
def test_a_reason_that_may_clear_is_waited_out(reason, options):
    mock(sbatch=f"enqueue PENDING {reason}; echo $next")
    mock(squeue="[ $(count polls) = 14 ] && start; cat queue")
    assert outcome_of(slurm=options).value == 7


def test_a_blocked_job_that_starts_at_the_last_moment_is_kept():
    mock(sbatch="enqueue PENDING InvalidQOS; echo $next", scancel="start")
    assert outcome_of().value == 7
    assert len(states()) == 1


def test_an_earlier_study_s_blocked_job_gives_way_to_one_with_the_mended_options():
    blocked = "enqueue PENDING InvalidAccount; echo $next"
    mock(sbatch=f"case $* in *--account=good*) accept ;; *) {blocked} ;; esac")
    scancel = Path("scancel").read_text()
    mock(scancel="exit 1")
    with pytest.raises(OracleError, match="InvalidAccount"):
        outcome_of()
    assert len(tickets()) == 1
    Path("scancel").write_text(scancel)
    assert outcome_of(slurm={"account": "good"}).value == 7
    assert states() == ["CANCELLED", "COMPLETED"]


def test_a_study_in_a_job_passes_on_the_site_s_settings_and_not_its_allocation(monkeypatch):
    site = {"SLURM_MPI_TYPE": "pmix", "SLURM_PMIX_DIRECT_CONN": "0", "SLURM_CPU_BIND": "cores"}
    allocation = {"SLURM_JOB_ID": "5", "SLURM_NTASKS": "4", "SLURM_MEM_PER_CPU": "9"}
    for name, value in (site | allocation).items():
        monkeypatch.setenv(name, value)
    mock(sbatch="env | grep ^SLURM_ > passed; accept")
    outcome_of()
    assert dict(line.split("=") for line in Path("passed").read_text().split()) == site


def test_no_value_of_env_is_shown_to_others():
    key = "made-up  key-7f3a9c"
    listing = "stat -c '%a %n' runs/cas4dl-jobs/* > modes"
    mock(sbatch=f'{listing}; accept CANCELLED; echo "bad {key}" >> "$run/cas4dl-slurm.txt"')
    with (
        pytest.warns(OracleWarning) as caught,
        pytest.raises(OracleError, match=r"its log ends: bad \$LICENCE") as error,
    ):
        outcome_of('echo "$LICENCE"; echo "$LICENCE" >&2; exit 1', env={"LICENCE": key})
    assert not any("7f3a9c" in str(text) for text in [error.value, *(w.message for w in caught)])
    holders = [path for path in Path("runs").glob("*/*") if key in path.read_text()]
    assert [stat.S_IMODE(path.stat().st_mode) for path in holders] == [0o600] * 4
    assert Path("modes").read_text().startswith("600 ")
