import json
import re
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import (
    CommandOracle,
    JournalError,
    OracleError,
    OracleWarning,
    make_pool,
    read_journal,
)
from sklearn_cas4dl.oracles.command._readers import Reader
from sklearn_cas4dl.tables.text import decode
from tests.helpers import quick_study
from tests.processes import is_alive, pids_in, wait_until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the solvers are shell scripts")
POINT = pd.DataFrame({"a": [1.5]})
RESULT = {"y": {"after": "y ="}}


@pytest.fixture
def make(tmp_path):
    """Make an oracle whose template holds ``files`` and a shell script."""

    def make(script, outputs=RESULT, files=None, **options):
        (case := tmp_path / "the case").mkdir(exist_ok=True)
        for name, content in ({"solve.sh": script.encode()} | (files or {})).items():
            (case / name).parent.mkdir(exist_ok=True)
            (case / name).write_bytes(content)
        return CommandOracle(["sh", "solve.sh"], case, outputs, folder=tmp_path / "runs", **options)

    return make


def cause_of(oracle):
    ((_, outcome),) = oracle.stream(POINT)
    return outcome.cause


def read(text, **where):
    return Reader.of("y", where).read(decode(text.encode())).value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("gain = 1.0D+03", 1000),
        ("gain   =  -.5d-2 dB", -0.005),
        ("gain=0.25-100", 0.25e-100),
        ("gain = 12.5dB,", 12.5),
        ("gain = 7.", 7),
        ("gain = 2.5eV", 2.5),
        ("gain = 1\r\ngain = 2\r\ndc_gain = 3\r\n", 2),
        ("gain =\n  4.5\n", 4.5),
        ("\x1b[32mgain\x1b[0m = \u22123", -3),
    ],
)
def test_a_number_after_a_label(text, value):
    assert read(text, after="gain =") == value


@pytest.mark.parametrize(
    "tail", ["******", "1,5", "4.7k", "1.5E+", "1.#INF", "1.2.3", "1/3", "1+2j", "\n3 steps", ""]
)
def test_a_doubtful_number_is_never_read_in_part_or_from_an_earlier_line(tail):
    with pytest.raises(ValueError, match="number"):
        read(f"gain = 9\ngain = {tail}", after="gain =")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("EeDd"))
def test_any_printed_double_reads_back(value, letter):
    assert read(f"y = {value:.17e} units".replace("e", letter), after="y =") == value


@pytest.mark.parametrize(
    "text",
    [
        "t,T\n0,1.5\n1,2.5\n2,3.5D0\n",
        '\ufeff"t", "T",\r\n0, 1.5,\r\n1, 2.5,\r\n2, 3.5,\r\n\r\n',
        "t;T\ns;K\n0;1,5\n1;2,5\n2;3,5",
        "T of run 3\n# t\tT\n0\t1.5\n1\t2.5\n2\t3.5",
        " t   T\n------\n 0  1.5\n\f t   T\n------\n 1  2.5\n 2  3.5\nAll is done\n x p\n 7 8",
        "T values\nt T\n0 1.5\nWarning: slow\n1 2.5\nthe step was halved\n2 3.5\nTotal 9",
        "name,T\nfirst step,1.5\nb,2.5\nc,3.5",
    ],
)
def test_a_column(text):
    assert_array_equal(read(text, column="T"), [1.5, 2.5, 3.5])
    assert read(text, column="T", row=-1) == 3.5


@pytest.mark.parametrize(
    "text",
    ["t,T\n0,1\n1", "t,T\n0,1\n1,***", "t,T\n0,1\n1,", "t,T,T\n0,1,2", "t,T\n", "t,T\n0,1,5"],
)
def test_a_broken_table_is_refused(text):
    with pytest.raises(ValueError, match=r"cells|number|rows"):
        read(text, column="T")


def test_other_ways_to_an_output():
    assert_array_equal(read("title\n0 5\n1 6\n", column=2), [5, 6])
    assert_array_equal(read("t T\n0 9\nFINAL\nt T\n0 5\n1 6", after="FINAL", column="T"), [5, 6])
    assert_array_equal(read("t,T\n0,0\n1,2\n4,8", column="T", x="t", grid=[0, 4, 3]), [0, 4, 8])
    with pytest.raises(ValueError, match="short of the grid"):
        read("t,T\n0,0\n1,2", column="T", x="t", grid=[0, 4, 3])
    with pytest.raises(ValueError, match="2 values, not 3"):
        read("t,T\n0,0\n1,2", column="T", length=3)
    document = json.dumps({"y": 2, "steps": [{"T": 1}, {"T": "2D0"}]})
    assert read(document, file="out.json") == 2
    assert_array_equal(read(document, key="steps.T"), [1, 2])
    assert read(document, key="steps.-1.T") == 2
    assert read("took 3.2m", pattern=r"took (\S+)m") == 3.2
    assert read(" 1.5\n", file="out.txt") == 1.5


def test_all_but_the_placeholders_keeps_its_bytes(make, tmp_path):
    files = {
        "latin.txt": b"caf\xe9\r\n{{1, 2}} {{{a}}}\r<{{ a:8.3f }}>\t",
        "sub/wide.txt": "\ufeff\u00b5 {{a}}\r\n".encode("utf-16-le"),
        "big-endian.txt": "\ufeff\u00b5 {{a}}\r\n".encode("utf-16-be"),
        "dos.txt": "f\u00fcr {{a}}".encode("cp850"),
        "marked.txt": "\u00b5 {{a}}".encode("utf-8-sig"),
        "mesh.bin": b"\0{{a}}{{other}}",
    }
    make("echo y = 1", files=files, keep=True)(POINT)
    (run,) = (tmp_path / "runs").iterdir()
    assert (run / "latin.txt").read_bytes() == b"caf\xe9\r\n{{1, 2}} {1.5}\r<   1.500>\t"
    assert (run / "big-endian.txt").read_bytes() == "\ufeff\u00b5 1.5\r\n".encode("utf-16-be")
    assert (run / "dos.txt").read_bytes() == "f\u00fcr 1.5".encode("cp850")
    assert (run / "marked.txt").read_bytes() == "\u00b5 1.5".encode("utf-8-sig")
    assert (run / "sub/wide.txt").read_bytes() == "\ufeff\u00b5 1.5\r\n".encode("utf-16-le")
    assert (run / "mesh.bin").read_bytes() == files["mesh.bin"]


def test_other_delimiters(make):
    assert make("echo y = @a@ '{{b}}'", delimiters=("@", "@"))(POINT) == 1.5


def test_values_stay_text(tmp_path):
    level = f"""'"; $(touch {tmp_path}/ran) `id` {{{{n}}}} \\1 <b>"""
    program = f"import sys; print(int(sys.argv[1].encode().hex() == '{level.encode().hex()}'))"
    command = [sys.executable, "-Sc", program + "; print(sys.argv[2])", "{{kind}}", "{{n:03d}}"]
    oracle = CommandOracle(command, outputs={"y": {}}, folder=tmp_path)
    assert_array_equal(oracle(pd.DataFrame({"kind": [level], "n": [7]})), [[1, 7]])
    assert [path.name for path in tmp_path.iterdir()] == ["cas4dl-kept"]


def test_runs_are_recorded_as_the_deck_held_them(make, tmp_path):
    oracle = make(
        "echo y = {{a}}; echo z = {{b}} {{a:.1f}} {{b:.2e}}", RESULT | {"z": {"after": "z"}}
    )
    pool, journal = make_pool({"a": (0, 9), "b": (1, 2)}, 256, random_state=0), tmp_path / "j"
    model = quick_study(oracle=oracle, journal=journal, n_samples=[5, 10]).fit(pool)
    assert_array_equal(model.X_, model.y_)
    assert_array_equal(model.X_[:, 0], model.X_[:, 0].round(1))
    assert_allclose(model.X_, pool.iloc[model.sample_indices_], atol=0.05)
    assert_array_equal(read_journal(journal)["a"], read_journal(journal)["y"])
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["cas4dl-kept"]


def test_a_failed_run_keeps_its_folder_and_says_why(make):
    cause = cause_of(make("echo y = {{a}}; seq 9999 >&2; echo singular matrix >&2; exit 3"))
    assert re.search("exit code 3.*9999 . singular matrix", cause)
    assert "1.5" in Path(re.search(r"kept in (.*)\)", cause)[1], "solve.sh").read_text()
    assert "SIGSEGV" in cause_of(make("kill -SEGV $$ # {{a}}"))


def test_a_stale_result_is_not_read(make):
    oracle = make("# {{a}}", {"y": {"file": "./out/y.txt"}}, {"out/y.txt": b"42"})
    assert "out/y.txt: the file was not written" in cause_of(oracle)


def test_a_missing_output_spares_the_others(make):
    ((_, outcome),) = make("echo y = {{a}}", RESULT | {"z": {"after": "z ="}}).stream(POINT)
    assert "no z in stdout" in outcome.cause
    assert_array_equal(outcome.value, [1.5, np.nan])


def test_endless_printing_meets_the_limit(make, tmp_path):
    assert "output_limit of 1 MB" in cause_of(make("yes {{a}}", output_limit=1))
    assert sum(path.stat().st_size for path in (tmp_path / "runs").rglob("*")) < 1e6


def test_a_timeout_ends_the_whole_tree(make, tmp_path):
    script = f"set -m; sleep 99 & echo $! > '{tmp_path}/pids'; wait # {{{{a}}}}"
    assert "timed out after 1 s" in cause_of(make(script, timeout=1))
    (solver,) = pids_in(tmp_path / "pids")
    wait_until(lambda: not is_alive(solver), 10)


def test_in_parallel(make):
    X = pd.DataFrame({"a": np.arange(5.0)})
    script = "test {{a}} != 2.0 && echo y = {{a}}"
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        for options in {"n_jobs": 3}, {"executor": executor}:
            with pytest.warns(OracleWarning, match="1 of 5"):
                assert_array_equal(make(script, **options)(X).ravel(), [0, 1, np.nan, 3, 4])


def test_a_changed_template_needs_a_decision(make, tmp_path):
    pool, journal = make_pool({"a": (0, 1)}, 256, random_state=0), tmp_path / "j"
    oracle = make("echo y = {{a}}")
    quick_study(oracle=oracle, journal=journal, n_samples=[4]).fit(pool)
    changed = make("echo y = {{a}} # a remark", on_change="keep")
    with pytest.raises(JournalError, match=r"template \(solve.sh\) changed"):
        quick_study(oracle=oracle, journal=journal, n_samples=[4, 6]).fit(pool)
    assert len(read_journal(journal)["y"]) == 4
    for decided in changed, oracle:
        quick_study(oracle=decided, journal=journal, n_samples=[4, 6]).fit(pool)
        assert len(read_journal(journal)["y"]) == 6


def test_an_edit_during_a_batch_stops_it(make):
    oracle = make("echo y = {{a}}")
    stream = oracle.stream(pd.DataFrame({"a": [1.0, 2.0]}))
    next(stream)
    (oracle.template / "solve.sh").write_text("echo y = 2{{a}}")
    with pytest.raises(OracleError, match="changed during the study"):
        next(stream)
    assert oracle(POINT) == 21.5


@pytest.mark.parametrize(
    ("script", "outputs", "message"),
    [
        ("{{a}}\n{{lod}}", RESULT, "solve.sh, line 2: the placeholder 'lod'"),
        ("echo", RESULT, "inputs.a: unused"),
        ("{{a:5d}}", RESULT, "solve.sh, line 1: cannot write"),
        ("{{a}}", {"y": {"afetr": "y"}}, "outputs.y: unknown key 'afetr'"),
        ("{{a}}", {"y": {"file": "../y"}}, "inside the run's folder"),
        ("{{a}}", {"y": {"column": 0}}, "count from 1"),
        ("{{a}}\n{{ 2*a:.3f }}", RESULT, r"solve.sh, line 2: .*2\*a.*\[derived\]"),
        ("{{a}} {{a-1}}", RESULT, r"\[derived\]"),
        ("{{a}} {{max(a, 1)}}", RESULT, r"\[derived\]"),
        ("{{a}}", {"y": {"column": 1, "rows": [3, 2]}}, r"rows must be \[first, last\]"),
        ("{{a}}", {"y": {"column": 1, "reduce": "median"}}, "reduce must be"),
        ("{{a}}", {"y": {"column": 2, "reduce": "integral"}}, "x goes with"),
        ("{{a}}", {"y": {"shape": [1000, 1000]}}, "shape must be"),
        ("{{a}}", {"y": {"formula": "a", "after": "y"}}, "one of formula and after"),
        ("{{a}}", {"y": {"formula": "2 * b"}}, "outputs.y: 'b' is none of"),
        ("{{a}}", {"y": {"formula": "z"}, "z": {"formula": "y"}}, "circle"),
    ],
)
def test_mistakes_are_refused_before_any_run(make, tmp_path, script, outputs, message):
    with pytest.raises(ValueError, match=message):
        make(script, outputs)(POINT)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stdin": "none.txt"}, "stdin must name a file"),
        ({"env": {"A=B": "1"}}, "env.A=B"),
        ({"link": ["mesh/*"]}, "no file of the template matches"),
        ({"link": ["*.sh"]}, "solve.sh holds placeholders"),
        ({"fail_if": [{"file": "log"}]}, "fail_if: give"),
        ({"derived": {"a": "1"}}, "derived.a: an input"),
        ({"derived": {"b": "2 * c"}}, "derived.b: 'c' is none of"),
    ],
)
def test_a_mistake_in_a_solvers_key_is_refused(make, options, message):
    with pytest.raises(ValueError, match=message):
        make("echo y = {{a}}", **options)(POINT)


def test_steps_share_a_folder_and_the_last_gets_stdin(tmp_path):
    (case := tmp_path / "case").mkdir()
    (case / "keys").write_text("z = {{a}}\n")
    build = (
        "cat; printf '#!/bin/sh\\ncat; echo y = $LOAD' > built; chmod +x built; test {{a}} != 2.0"
    )
    oracle = CommandOracle(
        [["sh", "-c", build], ["./built"]],
        case,
        RESULT | {"z": {"after": "z =", "reduce": "sum"}},
        stdin="keys",
        env={"LOAD": "{{twice}}"},
        derived={"twice": "2 * a"},
        folder=tmp_path / "runs",
    )
    with pytest.warns(OracleWarning, match="exit code 1 in sh"):
        assert_array_equal(oracle(pd.DataFrame({"a": [1.5, 2.0]})), [[3, 1.5], [np.nan, np.nan]])


def test_derived_values_follow_the_rounded_inputs_and_counts_stay_whole(make):
    derived = {"b": "a * 10", "nodes": "2 * n + 1", "half": "n / 2", "root": "sqrt(a)"}
    oracle = make("echo {{a:.1f}} {{b}} {{nodes}} {{half}} {{root:.0f}}; exit 1", derived=derived)
    causes = [o.cause for _, o in oracle.stream(pd.DataFrame({"a": [1.26, -1], "n": [4, 4]}))]
    assert "ends: 1.3 13.0 9 2.0 1 " in causes[0]
    assert "not run, as root is nan" in causes[1]


def test_a_linked_file_is_not_copied(make):
    script = "test -L mesh/big && test ! -L small && echo y = $(cat mesh/big) {{a}}"
    oracle = make(script, files={"mesh/big": b"7", "small": b""}, link=["mesh"])
    assert oracle(POINT) == 7
    assert (oracle.template / "mesh/big").read_text() == "7"


def test_fail_if(make):
    rules = ["not converged", {"file": "logs/*", "text": "NaN"}]
    assert cause_of(make("echo y = {{a}} converged NaN", fail_if=rules)) is None
    assert "stderr says" in cause_of(
        make("echo y = {{a}}; echo 'not  converged' >&2", fail_if=rules)
    )
    script = "echo y = {{a}}; mkdir logs; echo NaN > logs/1; echo > logs/2"
    ((_, outcome),) = make(script, fail_if=rules).stream(POINT)
    assert outcome.value is None
    assert "logs/1 says 'NaN'" in outcome.cause


@pytest.mark.parametrize(
    "names", ["9 10", "0.15 0.2", "1e-05 0.001", "T_9.5x T_10x", "v1.2.9 v1.2.10"]
)
def test_a_pattern_takes_the_last_file_that_the_solver_wrote(make, names):
    script = f"for n in {names}; do k=$((k+1)); mkdir $n; echo $k > $n/T; done # {{{{a}}}}"
    oracle = make(script, {"y": {"file": "*/T"}}, {"z99/T": b"42"})
    assert oracle(POINT) == 2


def test_formulas_of_inputs_curves_and_each_other(make):
    outputs = {"c": {"formula": "b / a"}, "b": {"formula": "max(v) + 1"}, "v": {}}
    assert_array_equal(make("echo 1 5 {{a}}", outputs)(POINT), [[4, 6, 1, 5, 1.5]])
    outputs = {"v": {}, "ratio": {"formula": "a / v"}}
    assert "no ratio from its formula" in cause_of(make("echo 0 # {{a}}", outputs))


def test_kept_folders_are_read_again_by_new_rules(make):
    script, points = "echo y = {{a}} 7; test {{a}} != 3.0", [{"a": a} for a in (1.0, 2.0, 3.0, 4.0)]
    first = make(script, keep=True)
    list(first.stream(pd.DataFrame(points[:3])))
    first.trial(first.case_for(["a"]), points[3])
    outputs = {"y": {"after": "y =", "number": 2}, "z": {"formula": "a * y"}}
    changes = (second := make(script, outputs)).changes(first.signature(None))
    assert (changes.run, changes.outputs) == ([], ["y", "z"])
    case = second.case_for(["a"])
    folders = case.kept_folders(points)
    assert folders[2:] == [None, None]
    assert_array_equal(case.read(folders[1], points[1]).outcome().value, [7, 14])
    other = make(script, outputs, env={"MODE": "fine"})
    assert other.changes(first.signature(None)).run == ["env"]
    assert other.case_for(["a"]).kept_folders(points) == [None] * 4


def test_only_tables_of_the_released_reader_need_a_decision(make):
    def released(oracle, **rule):
        files = oracle.signature(None)["files"]
        outputs = {"y": {"file": "stdout", **rule}}
        return {"command": ["sh", "solve.sh"], "outputs": outputs, "files": files}

    lines = make("{{a}}", {"y": {"after": "y =", "unit": "m"}})
    assert lines.signature(released(lines, after="y =")) == released(lines, after="y =")
    tables = make("{{a}}", {"y": {"column": 2}})
    with pytest.raises(JournalError, match="way that tables are read"):
        tables.signature(released(tables, column=2))
    assert not tables.changes(tables.signature(None))


def test_a_row_that_may_be_lost_fails_the_run(make, tmp_path):
    oracle = make("printf 't T\\n0 1\\n#1 2\\n2 {{a}}\\n'", {"y": {"column": "T"}})
    assert "line 3: #1 2" in cause_of(oracle)
    assert len(list((tmp_path / "runs").iterdir())) == 1


LICENSED = (
    "trap 'sleep 0.2; echo >> ../../returned; exit 0' TERM; touch ../../began; sleep 99 & wait"
)


def test_a_timeout_lets_the_solver_return_its_licence(make, tmp_path):
    assert "timed out" in cause_of(make(LICENSED + "; echo y = {{a}}", timeout=1))
    assert (tmp_path / "returned").read_text() == "\n"


def test_a_solver_that_ignores_sigterm_is_killed(make, monkeypatch):
    monkeypatch.setattr("sklearn_cas4dl._core.processes.GRACE_SECONDS", 0.1)
    assert "timed out" in cause_of(make("trap '' TERM; sleep 999 # {{a}}", timeout=0.3))


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_lets_the_solver_return_its_licence(tmp_path, jobs):
    steps = [["sh", "-c", LICENSED, "{{x0}}"], ["touch", "../../went_on"]]
    options = {"outputs": RESULT, "folder": str(tmp_path / "runs"), "n_jobs": jobs}
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"from sklearn_cas4dl import CommandOracle; CommandOracle({steps}, **{options})([[1.0]])"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as study:
        wait_until((tmp_path / "began").exists, 60)
        study.send_signal(signal.SIGINT)
    assert (tmp_path / "returned").read_text() == "\n"
    assert not (tmp_path / "went_on").exists()
