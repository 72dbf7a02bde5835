"""What the cause of a failed run says, and what a failed run keeps."""

import sys

import pytest

from sklearn_cas4dl import CommandOracle
from sklearn_cas4dl.oracles.command._files import LOGS
from sklearn_cas4dl.oracles.command._last_words import last_words
from tests.paths import TESTS

FOOTER = "\nFor help, see\nthe manual\nor the forum\nor write to us\n"
needs_shell = pytest.mark.skipif(sys.platform == "win32", reason="the solvers are shell commands")


@pytest.mark.parametrize(
    ("stderr", "stdout", "words"),
    [
        (
            f"Fatal error:\nThe box is\nsmall.\n{FOOTER}",
            "",
            "stderr says: Fatal error: | The box is | small.",
        ),
        (f"FOAM FATAL IO ERROR:\n\nno p\n{FOOTER}", "", "stderr says: FOAM FATAL IO ERROR: | no p"),
        ("Traceback\n  line 3\nKeyError: 'a'\n", "", "stderr says: KeyError: 'a'"),
        (
            "MPI_ABORT",
            f"ERROR: Lost atoms\n{FOOTER}",
            "stdout says: ERROR: Lost atoms; stderr ends: MPI_ABORT",
        ),
        (
            "",
            "Error = 0.1\n\nL2 error: 1e-3\n\n0 errors",
            "stdout ends: Error = 0.1 | L2 error: 1e-3 | 0 errors",
        ),
        (
            "error: retrying\n" + "step\n" * 60 + "diverged",
            "",
            "stderr ends: step | step | step | diverged",
        ),
    ],
)
def test_the_error_is_quoted_and_not_the_footer(tmp_path, stderr, stdout, words):
    (tmp_path / LOGS["stderr"]).write_text(stderr)
    (tmp_path / LOGS["stdout"]).write_text(stdout)
    assert last_words(tmp_path) == f"; {words}"


@needs_shell
def test_the_cause_names_the_step_and_an_error_that_the_last_one_only_counts(tmp_path):
    printed = TESTS / "printed" / "gromacs_error.txt"
    steps = [["sh", "-c", ": {{x0}}"], ["sh", "-c", 'cat "$0" >&2; exit 1', printed], ["sh"]]
    oracle = CommandOracle(steps, outputs={"y": {"after": "y ="}}, folder=tmp_path)
    ((_, outcome),) = oracle.stream([[1.0]])
    assert "exit code 1 in sh, step 2 of 3" in outcome.cause
    assert "The cut-off length is longer" in outcome.cause
    assert "troubleshooting" not in outcome.cause


@needs_shell
def test_a_default_counts_only_in_a_run_that_otherwise_ended_well(tmp_path):
    outputs = {"y": {"after": "y ="}, "spill": {"after": "spill =", "default": 0}}
    script = "echo started; case {{x0:.0f}} in 1) echo y = 5;; 2) exit 1;; esac"
    oracle = CommandOracle(["sh", "-c", script], outputs=outputs, folder=tmp_path)
    outcomes = dict(oracle.stream([[1.0], [2.0], [3.0]]))
    assert outcomes[0].value.tolist() == [5, 0]
    assert outcomes[1].value is None
    assert outcomes[2].value is None
