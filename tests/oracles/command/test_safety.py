"""A command's runs are not mixed, lost, misread or leaked, with default settings."""

import errno
import json
import os
import shutil
import stat
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import (
    CommandOracle,
    JournalError,
    OracleError,
    PointwiseOracle,
    load,
    make_pool,
    read_journal,
    save,
)
from sklearn_cas4dl._core.privacy import shareable, without_paths
from sklearn_cas4dl.cli import _run, main
from sklearn_cas4dl.journal import Journal
from sklearn_cas4dl.learning._journal_sync import JournalSync
from sklearn_cas4dl.oracles._batch import Batch
from sklearn_cas4dl.oracles.command import Derived, Expression, _archives, _disk, _placeholders
from sklearn_cas4dl.oracles.command._cluster import JobOutcome
from sklearn_cas4dl.oracles.command._tickets import Ticket
from sklearn_cas4dl.report._failures import describe_failed_runs
from sklearn_cas4dl.report._html import render
from sklearn_cas4dl.report._inputs import InputSpace
from tests.helpers import cheap_study

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="the solvers are shell scripts"),
    pytest.mark.filterwarnings("ignore:.* runs? failed"),
]
Y = {"y": {"after": "y ="}}
POOL = make_pool({"a": (1, 2)}, 64, random_state=0)
POINT = pd.DataFrame({"a": [1.5]})
COUNTED = "echo {{a}} >> ../../calls; "
KEY = "made-up-key-7f3a9c"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, outputs=Y, **options):
    return CommandOracle(["sh", "-c", script], outputs=outputs, **{"folder": "runs"} | options)


def fit(oracle, n_runs=4, pool=POOL, journal="runs.sqlite", **options):
    budget = n_runs if options.get("n_parallel") else [n_runs]
    return cheap_study(oracle=oracle, journal=journal, n_samples=budget, **options).fit(pool)


def calls():
    return Path("calls").read_text().split()


def install(path, body="echo y = $1", interpreter="/bin/sh"):
    path = Path(path).absolute()
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!{interpreter}\n{body}\n")
    path.chmod(0o755)
    return path


def solver(*words, **options):
    return CommandOracle([*words, "{{a}}"], outputs=Y, folder="runs", **options)


@pytest.mark.parametrize("before", [[], ["sh"], ["timeout", "60"], ["env", "A=1", "sh", "-e"]])
def test_a_replaced_executable_waits_for_a_decision(before):
    fit(solver(*before, install("bin/solver")))
    mended = install("bin/solver", "echo y = 1$1")
    with pytest.raises(JournalError, match=r"executable \(solver\) changed.*keep_runs=True"):
        fit(solver(*before, mended), 6)
    assert len(read_journal("runs.sqlite")["y"]) == 4
    fit(solver(*before, mended, on_change="keep"), 6)
    assert len(fit(solver(*before, mended), 6).y_) == 6


def test_a_moved_solver_and_a_new_interpreter_are_no_change():
    stored = solver(install("old/python3.11"), install("old/solver")).signature(None)
    python = install("new/python3.13", "# another build")
    assert not solver(python, install("new/solver", interpreter=python)).changes(stored)
    assert solver(python, install("new/solver", "# edited")).changes(stored)
    # Nothing tells whether a data file at another path is the same one.
    stored = solver("sh", "solve.sh", "/meshes/fine/mesh").signature(None)
    assert solver("sh", "solve.sh", "/meshes/coarse/mesh").changes(stored).run == ["the command"]


def forget_the_executable(path):
    with closing(Journal(path)) as journal, journal.locked():
        stored = journal.setting("oracle")
        del stored["programs"]
        journal.set("oracle", stored)


def test_an_earlier_journal_adopts_the_first_executable_that_it_meets():
    fit(solver(install("bin/solver")))
    forget_the_executable("runs.sqlite")
    with pytest.raises(JournalError, match="The command changed"):
        fit(solver(install("other/solver")))
    fit(solver(install("bin/solver", "echo y = $1 # adopted")))
    with pytest.raises(JournalError, match="executable"):
        fit(solver(install("bin/solver")))


def test_an_executable_that_is_replaced_during_a_batch_stops_it():
    stream = solver(install("bin/solver")).stream(pd.DataFrame({"a": [1.0, 2.0]}))
    next(stream)
    install("bin/solver", "echo y = 1$1")
    with pytest.raises(OracleError, match="executable solver changed during the study"):
        next(stream)


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def fit_on_a_disk_that_fills(oracle, monkeypatch, **options):
    commit = JournalSync.save
    with monkeypatch.context() as patch:
        patch.setattr(JournalSync, "save", lambda sync, r: no_space() if r else commit(sync, r))
        with pytest.raises(OSError, match="No space"):
            fit(oracle, **options)


@pytest.mark.filterwarnings("ignore:The study stops")
@pytest.mark.parametrize("n_parallel", [None, 3])
def test_a_run_that_missed_the_journal_is_taken_up(monkeypatch, n_parallel):
    script = COUNTED + "echo y = {{a}}"
    for _ in range(2):  # the second time, what was taken up misses the journal again
        fit_on_a_disk_that_fills(shell(script), monkeypatch, n_parallel=n_parallel)
    assert calls()
    model = fit(shell(script), n_parallel=n_parallel)
    assert sorted(map(float, calls())) == sorted(model.y_.ravel())
    assert_array_equal(model.X_, model.y_)
    assert os.listdir("runs") == ["cas4dl-kept"]


def test_an_unrecorded_run_of_another_executable_is_not_taken_up(monkeypatch):
    fit_on_a_disk_that_fills(solver(install("bin/solver", "echo y = 0")), monkeypatch)
    model = fit(solver(install("bin/solver")))
    assert_array_equal(model.X_, model.y_)


def test_a_point_that_is_listed_twice_is_run_twice(monkeypatch):
    monkeypatch.setattr(CommandOracle, "_recorded", lambda *_: None)
    shell(COUNTED + "echo y = 1")(pd.concat([POINT, POINT]))
    assert len(calls()) == 2


@pytest.mark.parametrize(
    ("script", "is_full"),
    [
        ("exit 1", True),
        ("printf 'y = 1.2'", True),  # cut short, with exit code 0
        ("echo write: No space left on device >&2; exit 1", False),
    ],
)
def test_a_full_disk_is_not_blamed_on_the_point(monkeypatch, script, is_full):
    if is_full:
        monkeypatch.setattr(_disk.tempfile, "TemporaryFile", no_space)
    with pytest.raises(OracleError, match="met a full disk"):
        fit(shell(script + " # {{a}}"))
    assert not len(read_journal("runs.sqlite")["a"])
    assert shell("echo y = {{a}}")(POINT) == 1.5  # a whole result stands


STUDY = """command = ["solver", "{{a}}"]
runs = 4
inputs.a = [1, 2]
[outputs]
y = { after = "y =" }
first = { file = "out/1*.txt", number = 1 }
"""
WRITES_FILES = """echo $1 >> ../../calls; mkdir out
echo y = $1 z = -$1; echo 5 $1 > out/10.txt; echo 7 > out/20.txt"""


@pytest.fixture
def cas4dl(monkeypatch, capsys):
    """Run the study with a cheap learner, and save no model."""
    monkeypatch.setenv("PATH", str(install("bin/solver", WRITES_FILES).parent), os.pathsep)

    def train(study, oracle, retry_failed, keep_runs, start_over):
        if start_over:
            _run.set_aside(study)
        fit(oracle, journal=study.journal)
        return []

    def run(text, *flags, code=0):
        Path("study.toml").write_text(text)
        assert main(["run", "study.toml", *flags]) == code
        return "".join(capsys.readouterr())

    monkeypatch.setattr(_run, "_train", train)
    return run


def test_an_output_is_added_from_what_was_kept_by_default(cas4dl):
    cas4dl(STUDY)
    assert not list(Path("study.runs").glob("cas4dl-run-*"))
    cas4dl(STUDY + 'z = { after = "z =" }\nsecond = { file = "out/10.txt", number = 2 }')
    runs = read_journal("study.sqlite")
    assert_array_equal([-runs["z"], runs["second"]], [runs["a"], runs["a"]])
    assert len(calls()) == 4


@pytest.mark.parametrize(
    "text",
    [
        STUDY + 'last = { file = "out/*.txt", number = 1 }',
        'fail_if = [{ file = "out/20.txt", text = "7" }]\n' + STUDY,
    ],
)
def test_a_file_that_was_not_kept_is_not_passed_over(cas4dl, text):
    cas4dl(STUDY)
    assert "were not kept" in cas4dl(text, code=3)


@pytest.mark.parametrize("limit", ["MAX_RUN_BYTES", "MAX_TOTAL_BYTES"])
def test_what_is_kept_has_a_limit(monkeypatch, limit):
    monkeypatch.setattr(_archives, limit, 3000)
    shell("echo y = 1; seq {{a:.0f}}")(pd.DataFrame({"a": [1.0, 9999.0]}))
    (archive,) = Path("runs").glob("*/*")
    with zipfile.ZipFile(archive) as kept:
        assert kept.read("cas4dl-stdout.txt") == b"y = 1\n1\n"


def test_a_folder_stays_if_its_archive_cannot_be_written(monkeypatch):
    monkeypatch.setattr(_archives, "replacing", no_space)
    oracle = shell("echo y = {{a}}")
    oracle(POINT)
    assert oracle.case_for(["a"]).kept_folders([{"a": 1.5}])[0].is_dir()


def test_a_batch_jobs_logs_are_kept_too():
    oracle = shell("echo y = {{a}}")
    case = oracle.case_for(["a"])
    folder = case.run({"a": 1.5}, None, Batch()).folder
    ticket = Ticket(folder, "point", case.simulator, "job", None, 0.0)
    oracle._recorded(JobOutcome(ticket=ticket, keeps_folder=False))
    (archive,) = case.kept_folders([{"a": 1.5}])
    assert not folder.exists()
    assert case.read(archive, {"a": 1.5}).readings["y"].value == 1.5


def test_the_command_line_knows_the_executable(cas4dl):
    cas4dl(STUDY)
    forget_the_executable("study.sqlite")
    cas4dl(STUDY)  # which has nothing to do, and adopts it all the same
    install("bin/solver", WRITES_FILES + " # rebuilt")
    assert "The executable (solver) changed" in cas4dl(STUDY, code=3)
    cas4dl(STUDY + 'z = { after = "z =" }', "--keep-runs")
    assert len(calls()) == 4
    cas4dl(STUDY, "--start-over")
    assert len(list(Path("study.runs").glob("cas4dl-kept/*"))) == 4


def test_a_run_that_was_recorded_just_before_a_kill_is_tidied_away(cas4dl, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(CommandOracle, "_recorded", lambda *_: None)
        cas4dl(STUDY)
    assert len(list(Path("study.runs").glob("cas4dl-*"))) == 8
    cas4dl(STUDY)
    assert [path.name for path in Path("study.runs").glob("cas4dl-*")] == ["cas4dl-kept"]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", ">12"]))
@example(sys.float_info.max, "")
@example(-0.012345678901234567, "")
def test_a_number_with_no_format_fits_in_20_characters(value, spec):
    placeholder = _placeholders.Placeholder("a", spec, "")
    text, held = placeholder.text(value), placeholder.held(value)
    assert len(text) <= 20
    assert float(text) == held == placeholder.held(held) == pytest.approx(value, 1e-12, 0)
    assert held == value or (len(repr(value)) > 20 and _placeholders.may_be_long(np.array(value)))


def test_runs_are_recorded_at_20_characters_and_longer_ones_still_match(monkeypatch):
    pool = make_pool({"a": (-3e-5, -1e-5)}, 64, random_state=0)
    script = COUNTED + "echo y = {{a}}; printf %s {{third}} | wc -c > width"
    options = {"outputs": Y | {"width": {"file": "width"}}, "derived": {"third": "a / 3"}}
    with monkeypatch.context() as patch:
        patch.setattr(_placeholders, "MAX_NUMBER", 24)
        earlier = fit(shell(script, **options), pool=pool)
    assert min(map(len, calls())) > 20
    model = cheap_study(oracle=shell(script, **options), journal="runs.sqlite", n_samples=[4, 7])
    model.fit(pool)
    assert_array_equal(model.X_[:4], earlier.X_)
    assert_array_equal(model.X_[:, 0], model.y_[:, 0])
    assert len(calls()) == 7
    assert max(*map(len, calls()[4:]), *model.y_[4:, 1]) <= 20
    assert all(model.oracle.case_for(["a"]).kept_folders([{"a": a} for a in model.X_[:, 0]]))


def test_a_folder_with_no_record_is_told_by_a_deck_of_long_numbers():
    install("case/deck", "echo y = {{a}}")
    points = [{"a": a} for a in (2.3456789012345678e-05, 1.2345678901234568e-05)]
    Path("runs").mkdir()
    for k, point in enumerate(points):
        install(f"runs/cas4dl-run-{k}/deck", f"echo y = {point['a']!r}")
    oracle = CommandOracle(["sh", "deck"], "case", Y, folder="runs", keep=True)
    folders = oracle.case_for(["a"]).kept_folders(points)
    assert [folder.name for folder in folders] == ["cas4dl-run-0", "cas4dl-run-1"]


@pytest.mark.parametrize(
    "text", ['metal == "Steel"', 'a > 1 and "tin" != metal', 'grade == "high"', "order == 3"]
)
def test_a_level_that_no_category_has_is_refused(text):
    derived = Derived({"grade": 'where(a > 1, "hi", metal)'})
    levels = derived.check_levels({"metal": ["steel", "copper"], "order": [1, 2, 4]})
    with pytest.raises(ValueError, match=r"constraint: .* is no level of"):
        Expression(text, "constraint", condition=True).check_levels(levels)
    sound = 'grade == "copper" or grade != "hi" or order < 3 or order == 4 or a == 3'
    Expression(sound, "constraint", condition=True).check_levels(levels)


def test_levels_are_checked_against_the_pool_and_not_against_a_batch():
    def oracle(level):
        derived = {"E": f'where(metal == "{level}", 200, 70)'}
        return shell(COUNTED + "echo y = {{E}}", derived=derived)

    pool = make_pool({"a": (1, 2), "metal": ["steel", "copper"]}, 64, random_state=0)
    with pytest.raises(ValueError, match=r"derived.E: 'Steel' is no level of metal"):
        fit(oracle("Steel"), pool=pool)
    assert not Path("calls").exists()
    assert oracle("steel")(pd.DataFrame({"a": [1.0], "metal": ["copper"]})) == 70


@pytest.mark.parametrize(
    ("text", "shared"),
    [
        ("failed (kept in /home/A B (old)/runs/cas4dl-run-1)", "failed (kept in cas4dl-run-1)"),
        ("No such file: '/home/ann/my deck.txt'", "No such file: 'my deck.txt'"),
        ("at /home/Ann Lee/solver/main.f90:12, in /opt/x/y", "at main.f90:12, in y"),
        (r"cannot open C:\Users\Ann Lee\deck.txt now", "cannot open deck.txt now"),
        (r"denied: '\\\\server\\share\\deck'", "denied: 'deck'"),
        ("PATH=/opt/a/bin:/opt/b/lib file:///home/ann/x", "PATH=bin:lib x"),
        ("3 m/s, (a)/b, 1 / 2, ./out/T, </b> https://example.org/help",) * 2,
    ],
)
def test_an_absolute_path_is_cut_to_its_last_name(text, shared):
    assert without_paths(text) == shared


def passed_on(model):
    """Return the text of the model's file and of the report's section on failures."""
    save(model, "model.cas4dl")
    with zipfile.ZipFile("model.cas4dl") as file:
        names = [name for name in file.namelist() if name.endswith(".json")]
        documents = json.dumps([json.loads(file.read(name)) for name in names])
    failures = describe_failed_runs(InputSpace(model, None, None))
    return documents, render("failures.html", failures=failures)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_model_and_a_report_hold_no_value_of_env_and_no_path(tmp_path, is_old):
    script = 'case {{a}} in 1.[5-9]*) echo "no licence $L in $PWD" >&2; exit 1; esac; echo y = 1'
    oracle, journal = shell(script, env={"L": KEY + ":{{a}}"}), tmp_path / "runs.sqlite"
    model = fit(oracle, 6, journal=journal)
    cause = model.failures_[0]["cause"]
    assert KEY not in cause
    assert Path(cause.split("kept in ")[1][:-1]).is_dir()
    if is_old:
        with closing(Journal(journal)) as opened, opened.locked():
            opened.execute("UPDATE runs SET cause = replace(cause, '$L', ?)", KEY + ":")
        model = fit(oracle, 6, journal=journal)
        assert KEY in model.failures_[0]["cause"]
    for text in *passed_on(model), *passed_on(load("model.cas4dl")):
        assert "no licence $L" in text
        assert KEY not in text
        assert str(tmp_path) not in text
    for text in passed_on(model.set_params(oracle=None)):
        assert "exit code 1 (kept in cas4dl-run-" in text


def test_a_python_oracles_error_is_made_shareable_too(tmp_path, monkeypatch):
    def simulate(x):
        if x["a"] > 1.5:
            raise OSError(errno.EACCES, f"{KEY} is refused", str(tmp_path / "mesh.bin"))
        return x["a"]

    monkeypatch.setenv("SOLVER_TOKEN", KEY)
    for text in passed_on(fit(PointwiseOracle(simulate), 6)):
        assert "$SOLVER_TOKEN is refused" in text
        assert str(tmp_path) not in text
    oracle = shell("{{a}}", env={"THREADS": "1", "MODE": "fine"})
    assert shareable("exit code 1: refined, fine", oracle) == "exit code 1: refined, $MODE"


def test_a_saved_model_finds_its_journal_from_its_own_folder(tmp_path):
    Path("old/models").mkdir(parents=True)
    model = fit(lambda X: X["a"], journal=tmp_path / "old/runs.sqlite")
    save(model, "old/models/model.cas4dl")
    shutil.move("old", "new")
    assert load("new/models/model.cas4dl").journal == str(tmp_path / "new/runs.sqlite")
    with pytest.warns(UserWarning, match="journal is not saved"):
        save(model.set_params(journal="/elsewhere/runs.sqlite"), "model.cas4dl")
    assert load("model.cas4dl").journal is None
    assert_allclose(load("model.cas4dl").y_, model.y_)


@pytest.fixture
def open_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize(
    ("home", "deck", "is_shared", "mode"),
    [
        (0o755, 0o644, False, 0o755),
        (0o755, 0o640, False, 0o750),
        (0o755, 0o600, False, 0o700),
        (0o700, 0o644, False, 0o700),
        (0o755, 0o644, True, 0o700),
    ],
)
def test_runs_are_no_more_readable_than_their_template(
    open_umask, monkeypatch, home, deck, is_shared, mode
):
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are private
        if not all(parent.stat().st_mode & stat.S_IXOTH for parent in Path(name).parents):
            pytest.skip("the place for temporary files is private")
        os.chmod(name, home)
        install(Path(name, "case/deck"), "echo y = 1; test {{a}} = 1.0").chmod(deck)
        Path("runs").mkdir()
        if is_shared:
            monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("runs"))
        folder = None if is_shared else "runs"
        oracle = CommandOracle(["sh", "deck"], Path(name, "case"), Y, folder=folder)
        oracle(pd.DataFrame({"a": [1.0, 2.0]}))
    (archive,) = Path("runs").glob("*/*.zip")
    assert [stat.S_IMODE(path.stat().st_mode) for path in Path("runs").iterdir()] == [mode, mode]
    assert stat.S_IMODE(archive.stat().st_mode) == mode & 0o666
