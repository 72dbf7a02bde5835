"""Runs as batch jobs, on a real SLURM that these tests start and stop.

With CAS4DL_LONG_TESTS=1 the bracket has its 30 runs, the queue is asked at the default rate, a
job is preempted, and one really passes its time limit. That takes a few minutes.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import CommandOracle, OracleError, OracleWarning, read_journal
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.oracles.command import _slurm
from tests.paths import ROOT
from tests.processes import wait_until
from tests.slurm import CORES, LocalSlurm, why_unavailable

IS_LONG = bool(os.environ.get("CAS4DL_LONG_TESTS"))
RATES = {} if IS_LONG else {"POLL_SECONDS": 1.0, "URGENT_POLL_SECONDS": 0.3}
PRELUDE = f"from sklearn_cas4dl.oracles.command import _slurm; vars(_slurm).update({RATES})\n"
Y = {"y": {"after": "y ="}}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")


@pytest.fixture(scope="module")
def daemons():
    if reason := why_unavailable():
        pytest.skip(reason)
    with LocalSlurm() as cluster:
        yield cluster


@pytest.fixture
def slurm(daemons, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", str(daemons.conf))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    for name, seconds in RATES.items():
        monkeypatch.setattr(_slurm, name, seconds)
    yield daemons
    daemons.cancel_all()


def oracle_of(script, slurm=None, **settings):
    """The script runs in ./runs/cas4dl-run-..., so the test's own folder is ../.. to it."""
    settings = {"folder": "runs", "slurm": slurm or {}, "n_jobs": 8} | settings
    return CommandOracle(["sh", "-c", script], outputs=Y, **settings)


def outcomes_of(oracle, *xs):
    found = dict(oracle.stream(np.array(xs, dtype=float)[:, None]))
    return [found[k] for k in range(len(xs))]


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def wrap(monkeypatch, program, before):
    """Put a script on the PATH that does something, and then calls SLURM's own program."""
    Path("bin").mkdir(exist_ok=True)
    script = Path("bin", program).absolute()
    script.write_text(f'#!/bin/sh\n{before}\nexec {shutil.which(program)} "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), prepend=os.pathsep)


@contextmanager
def python(code):
    process = subprocess.Popen([sys.executable, "-c", PRELUDE + code])
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def calling(script, xs, **settings):
    settings = {"outputs": Y, "folder": "runs", "slurm": {}, "n_jobs": len(xs)} | settings
    oracle = f"CommandOracle(['sh', '-c', {script!r}], **{settings!r})"
    return python(f"from sklearn_cas4dl import CommandOracle\n{oracle}({[[x] for x in xs]})")


def test_each_end_is_put_down_to_the_point_or_to_the_cluster(slurm, monkeypatch):
    script = """
    echo {{x0}} $SLURM_JOB_ID >> ../../started
    case {{x0}} in
        2.0) echo diverged >&2; exit 3 ;;
        3.0) sleep 60 ;;
        4.0) trap 'echo y = -1; exit 0' TERM
             mkdir ../../once && scancel $SLURM_JOB_ID && sleep 9 ;;
        5.0) yes | head -c 300000; sleep 60 ;;
    esac
    echo y = {{x0}}"""
    wrap(monkeypatch, "squeue", f"date +%s.%N >> {Path.cwd()}/polls")
    monkeypatch.setenv("SQUEUE_PARTITION", "urgent")  # which would hide every job
    oracle = oracle_of(script, {"begin": "now+2"}, timeout=1.5, output_limit=0.2)
    with pytest.warns(OracleWarning, match=r"submitted again.*\(CANCELLED\)"):
        good, failed, slow, cancelled, flood = outcomes_of(oracle, 1, 2, 3, 4, 5)
    assert (good.value, cancelled.value) == (1, 4)  # though they were queued for over the timeout
    assert good.seconds < 1.5 <= slow.seconds
    assert "exit code 3; stderr ends: diverged" in failed.cause
    assert "timed out after 1.5 s" in slow.cause
    assert "output_limit" in flood.cause
    assert sorted(line[0] for line in lines("started")) == list("123445")
    assert len(list(Path("runs").glob("cas4dl-run-*"))) == 3
    assert not list(Path("runs/cas4dl-jobs").iterdir())
    polls = np.diff(np.loadtxt("polls"))
    assert np.sum(polls < _slurm.URGENT_POLL_SECONDS) <= 2  # to either side of the flood's scancel


@pytest.mark.skipif(not IS_LONG, reason="set CAS4DL_LONG_TESTS=1")
def test_a_preempted_job_is_no_failure_and_a_failed_one_is_retried(slurm):
    script = """echo {{x0}} >> ../../started
    case $(wc -l < ../../started) in 1) sleep 60 ;; 2) exit 1 ;; esac; echo y = {{x0}}"""
    with ThreadPoolExecutor() as threads, pytest.warns(OracleWarning, match="PREEMPTED"):
        waiting = threads.submit(outcomes_of, oracle_of(script, retries=1), 7)
        wait_until(lambda: lines("started"))
        slurm.call("sbatch", "-p", "urgent", "-c", str(CORES), "-o", os.devnull, "--wrap", "true")
        assert waiting.result()[0].value == 7
    assert len(lines("started")) == 3
    assert not list(Path("runs/cas4dl-jobs").iterdir())


def test_a_checkpoint_in_a_preemption_s_grace_time_is_not_believed(slurm):
    """The script hides what srun prints, so only the controller can tell."""
    Path("solver").write_text(
        """trap 'echo y = 0.1; exit 0' TERM
        echo $1 >> ../../started
        if mkdir ../../once; then sleep 60 & wait; fi
        echo y = $1"""
    )
    oracle = oracle_of("srun sh ../../solver {{x0}} 2> /dev/null", {"partition": "gentle"})
    with ThreadPoolExecutor() as threads, pytest.warns(OracleWarning, match="PREEMPTED"):
        waiting = threads.submit(outcomes_of, oracle, 7)
        wait_until(Path("once").exists)
        slurm.call("sbatch", "-p", "urgent", "-c", str(CORES), "-o", os.devnull, "--wrap", "true")
        assert waiting.result()[0].value == 7
    assert len(lines("started")) == 2


def test_text_stays_text(slurm):
    text = "'\"$(touch ran)`touch ran`;\\ %j *\n#SBATCH --partition=none\n"
    name = "a b;$(touch ran)|%j'"
    template, folder = Path("case"), Path("ma pièce %j $(touch ran) '")
    template.mkdir()
    (template / name).write_text("{{word}}")
    script = 'printf %s "$0" > argument; printf %s "$WORD" > variable; cat > input; echo y = 1'
    oracle = CommandOracle(
        [["true"], ["sh", "-c", script, "{{word}}"]],
        template,
        Y,
        stdin=name,
        env={"WORD": "{{word}}"},
        folder=folder,
        keep=True,
        slurm={"job-name": name, "comment": name, "cpus_per_task": 2, "exclusive": False},
    )
    assert oracle(pd.DataFrame({"word": [text]})) == 1
    (run,) = folder.glob("cas4dl-run-*")
    assert [(run / file).read_text() for file in ("argument", "variable", "input")] == [text] * 3
    assert (run / "cas4dl-slurm.txt").exists()
    assert not list(Path().rglob("ran"))
    assert any(job.startswith(name) for job in slurm.jobs().values())


def test_a_kill_during_sbatch_submits_nothing_twice(slurm, monkeypatch):
    """The killed process never learns the job's id, and its sbatch is slow to get through."""
    script, before = "echo {{x0}} >> ../../started; echo y = {{x0}}", slurm.jobs()
    wrap(monkeypatch, "sbatch", f"mkdir {Path.cwd()}/once && kill -9 $PPID && sleep 1")
    with calling(script, [5.0]) as process:
        assert process.wait(60) == -signal.SIGKILL
    assert outcomes_of(oracle_of(script, {"time": 9}), 5)[0].value == 5
    assert len(slurm.jobs().keys() - before) == len(lines("started")) == 1


def test_ctrl_c_cancels_the_running_and_the_queued(slurm):
    script, options = "echo {{x0}} >> ../../started; sleep 60", {"cpus-per-task": CORES}
    with calling(script, [1.0, 2.0], slurm=options) as process:
        wait_until(lambda: lines("started") and len(slurm.active_jobs()) == 2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60)
    assert not slurm.jobs("PENDING,RUNNING")
    assert not list(Path("runs/cas4dl-jobs").iterdir())


def test_the_files_tell_of_jobs_that_the_controller_has_forgotten(slurm):
    script = """echo {{x0}} $SLURM_JOB_ID $PWD >> ../../started
    [ {{x0}} = 2.0 ] && exit 4
    [ {{x0}} = 1.0 ] || [ -e ../../later ] || sleep 600; echo y = {{x0}}"""
    with calling(script, [1.0, 2.0, 3.0, 4.0], slurm={"time": 1}):
        wait_until(lambda: len(lines("started")) == 4)
    jobs = {line[0]: line.split(" ", 2)[1:] for line in lines("started")}
    slurm.call("scancel", jobs["3"][0])
    if not IS_LONG:  # SLURM's shortest limit is a minute. This is the line that it then writes.
        with Path(jobs["4"][1], "cas4dl-slurm.txt").open("a") as log:
            log.write("error: *** JOB 4 ON vm CANCELLED AT 12:00 DUE TO TIME LIMIT ***\n")
        slurm.call("scancel", jobs["4"][0])
    wait_until(lambda: not slurm.active_jobs(), 150)
    slurm.stop("slurmctld")
    slurm.start_controller(forget=True)
    Path("later").touch()
    good, failed, cancelled, late = outcomes_of(oracle_of(script), 1, 2, 3, 4)
    assert (good.value, cancelled.value) == (1, 3)
    assert "exit code 4" in failed.cause
    assert "passed its time limit" in late.cause
    assert sorted(line[0] for line in lines("started")) == list("12334")


def test_a_fault_of_the_set_up_stops_the_study_and_fails_no_point(slurm):
    with pytest.raises(OracleError, match=r"SLURM refuses.*invalid partition"):
        oracle_of("echo y = {{x0}}", {"partition": "none"})([[1.0]])
    with pytest.raises(OracleError, match="has no no-such-solver"):
        CommandOracle(["no-such-solver", "{{x0}}"], None, Y, folder="runs", slurm={})([[1.0]])
    assert [path.name for path in Path("runs").rglob("*")] == ["cas4dl-jobs"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"slurm": {"array": "1-9"}}, "slurm.array: remove it"),
        ({"slurm": {"out": "log"}}, "needs --output"),
        ({"slurm": {"--time": "1"}}, "give a long option"),
        ({"slurm": {"comment": "a\n#SBATCH"}}, "one line of text"),
        ({"slurm": {"mem": [1]}}, "one line of text"),
        ({"slurm": "yes"}, "must be a table"),
        ({"folder": None}, "nodes see too"),
        ({"env": {"A;B": "1"}}, "only letters"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        oracle_of("echo y = {{x0}}", **settings)


def test_a_change_to_what_is_run_cancels_the_jobs_unless_they_are_kept(slurm, monkeypatch, capsys):
    def run(script, *flags):
        Path("study.toml").write_text(
            f'command = ["sh", "-c", "{script}"]\nruns = 4\ninputs.x0 = [0, 1]\n'
            'outputs.y.after = "y ="\n[slurm]\n'
        )
        assert main(["run", "study.toml", *flags]) == 1
        return capsys.readouterr().out

    def fault(*_):
        raise OSError("which must leave the jobs alone")

    monkeypatch.setattr("sklearn_cas4dl.cli._run._train", fault)
    with calling("sleep 60 {{x0}}", [0.5], folder="study.runs"):
        wait_until(lambda: slurm.jobs("RUNNING"))
    run("sleep 60 {{x0}}")
    run("sleep 61 {{x0}}", "--keep-runs")
    run("sleep 61 {{x0}}")
    assert slurm.jobs("RUNNING")
    assert "1 SLURM job is cancelled" in run("sleep 62 {{x0}}")
    assert not slurm.jobs("RUNNING")


# A job waits until the file `gate` holds its id or a higher one.
GATED = """[
    ["sh", "-c", '''echo {{load}} >> ../../started
        until [ $SLURM_JOB_ID -le "0$(cat ../../gate)" ]; do sleep 0.2; done'''],
    ["ccx", "bracket"],
    ["sh", "-c", "echo {{load}} >> ../../solved"],
]"""


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX: apt install calculix-ccx")
def test_the_bracket_from_check_to_report_through_every_mishap(slurm, capsys):
    def cas4dl(action, code=0):
        assert main([action, "study.toml"]) == code
        return "".join(capsys.readouterr())

    def running():
        return python("from sklearn_cas4dl.cli import main; main(['run', 'study.toml'])")

    def let_pass(job):
        Path("gate").write_text(str(job))

    def wait_for_starts(count):
        wait_until(lambda: len(lines("started")) >= count or process.poll() is not None, 200)
        assert process.poll() is None
        return sorted(map(int, slurm.jobs("RUNNING")))

    def n_made():
        return len(read_journal("study.sqlite").get("cause", ()))

    n_runs, study = 30 if IS_LONG else 8, Path("study.toml")
    shutil.copytree(ROOT / "examples/bracket", ".", dirs_exist_ok=True)
    text = re.sub(r"runs = 30\ntimeout = 60", f"runs = {n_runs}\njobs = 3", study.read_text())
    text = text.replace('["ccx", "bracket"]', GATED)
    study.write_text(f'{text}\n[slurm]\ntime = "10:00"\n')
    let_pass(10**6)
    assert "tip = -0.001078342 m" in cas4dl("check")
    for name in "started", "solved":
        Path(name).unlink()
    let_pass(0)
    wait_until(lambda: not slurm.active_jobs())
    earlier = slurm.jobs()

    with running() as process:
        first = wait_for_starts(3)
        assert re.search(r"3 under way, 0 queued.\n.*3 workers have been busy", cas4dl("status"))
    let_pass(first[1])
    wait_until(lambda: len(slurm.active_jobs()) == 1)
    assert "1 under way, 0 queued, 2 ended and not yet collected" in cas4dl("status")
    study.write_text(text)
    assert "Put [slurm] back" in cas4dl("run", code=3)
    study.write_text(f'{text}\n[slurm]\ntime = "20:00"\n')

    with running() as process:
        slurm.call("scancel", str(wait_for_starts(5)[-1]))
        under_way = wait_for_starts(6)
        slurm.stop("slurmctld")
        let_pass(under_way[-1])
        wait_until(lambda: n_made() == 5)  # with no controller to ask
        time.sleep(10 * IS_LONG)
        slurm.start_controller()
        wait_for_starts(7)
    let_pass(10**6)
    cas4dl("run")
    cas4dl("report")

    runs = pd.DataFrame(dict(read_journal("study.sqlite", superseded=True)))
    assert sorted(runs.load) == sorted(map(float, lines("solved")))
    assert runs.load.nunique() == len(runs) == n_runs
    assert len(slurm.jobs().keys() - earlier) == len(lines("started")) == n_runs + 1
    inertia = runs.width * runs.height**3 / 12  # Euler and Bernoulli's cantilever
    assert_allclose(runs.tip, -runs.load * runs.length**3 / (3 * 2.1e11 * inertia), rtol=0.1)
    assert not slurm.jobs("PENDING,RUNNING")
    assert not list(Path("study.runs/cas4dl-jobs").iterdir())
    assert len(list(Path("study.runs").glob("cas4dl-run-*"))) == 1  # that of `check`


def test_the_manual_s_recipe_for_dask_jobqueue(slurm):
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    pytest.importorskip("dask_jobqueue")
    signal.signal(signal.SIGINT, on_ctrl_c)  # which that import replaces, for all later tests
    manual = (ROOT / "docs/user_guide/clusters.rst").read_text()
    recipe = re.search(r"^   from dask_jobqueue.*?\n\n(?=\S)", manual, re.MULTILINE | re.DOTALL)[0]

    def simulate(x):
        return [x[0] * x[1], float(os.environ["SLURM_JOB_ID"])]

    site = {
        "job_directives_skip": ["--mem"],  # this SLURM does not count memory
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    }
    pool = np.random.default_rng(0).random((64, 2))
    names = {"simulate": simulate, "pool": pool, "site": site}
    exec(textwrap.dedent(recipe).replace("= 32", "= 2").replace("=300", "=4"), names)
    model = names["model"]
    assert_allclose(model.y_[:, 0], model.X_.prod(1))
    assert len(model.y_) == 4
    assert {f"{job:.0f}" for job in model.y_[:, 1]} <= slurm.jobs().keys()
    wait_until(lambda: not slurm.active_jobs())
