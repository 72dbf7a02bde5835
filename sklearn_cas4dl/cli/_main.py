"""The command line, and turning exceptions into a line of text and an exit code."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from enum import IntEnum
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..oracles import OracleError, OracleShapeError
from ..oracles.command import ChangedError
from ._console import say
from ._study import StudyFile, Undecided

EPILOG = """exit codes: 0 done; 1 the solver or the machine failed; 2 a mistake in the arguments,
the study file or a CSV; 3 the study changed since its earlier runs, which needs a decision;
130 interrupted. Set CAS4DL_TRACEBACK=1 to see where an error came from."""
GRADIENT_FLAW = re.compile(r"outputs\..*\.gradient, in .*cas4dl-run-\w+\)")

# A verb's module is imported only when asked for, so that torch is loaded only where it is needed.
VERBS = {
    "check": ("_check", "check"),
    "run": ("_run", "run"),
    "status": ("_status", "status"),
    "report": ("_report", "report"),
    "predict": ("_predict", "predict"),
    "export": ("_export", "export"),
    "import": ("_paid_runs", "import_runs"),
    "forget": ("_paid_runs", "forget"),
}


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Exit.BAD_INPUT, f"cas4dl: error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    description = "From a solver's input deck to a checked surrogate."
    parser = _Parser(prog="cas4dl", description=description, epilog=EPILOG)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="action", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, epilog=EPILOG)
        added.add_argument("study", type=Path, help="the study file, in TOML")
        return added

    check = command("check", "make one trial run, and show the filled deck and what was read")
    check.add_argument(
        "--gradient",
        action="store_true",
        help="compare the gradients with finite differences, for two more runs an input",
    )
    run = command("run", "make the runs that are still missing, and save the model")
    run.add_argument("--retry-failed", action="store_true", help="make the failed runs again")
    decision = run.add_mutually_exclusive_group()
    decision.add_argument(
        "--keep-runs", action="store_true", help="keep earlier runs despite a change"
    )
    decision.add_argument(
        "--start-over", action="store_true", help="set the earlier runs aside, and begin again"
    )
    status = command("status", "say how far the study is, also while it runs")
    table = status.add_mutually_exclusive_group()
    table.add_argument("--csv", action="store_true", help="print every run as CSV instead")
    table.add_argument(
        "--draws", action="store_true", help="print a calibration's posterior draws as CSV instead"
    )
    table.add_argument(
        "--residuals",
        action="store_true",
        help="print a calibration's fit to each observation as CSV instead",
    )
    report = command("report", "write one HTML page on how far the model can be trusted")
    report.add_argument("-o", "--output", type=Path, help="by default, STUDY.html")
    predict = command("predict", "print the predictions at the points of a CSV file")
    predict.add_argument("points", help="a CSV file with a column for each input; - for stdin")
    predict.add_argument("-o", "--output", type=Path, help="write to this file instead")
    export = command("export", "write the surrogate as C source, or as an FMU")
    export.add_argument("file", nargs="?", type=Path, help="its suffix, .c or .fmu, says which")
    export.add_argument("-o", "--output", type=Path, help="the same, as an option")
    enter = command("import", "enter runs that were made elsewhere, from a CSV file")
    enter.add_argument("runs", help="a CSV file with a column for each input and output")
    enter.add_argument("--start-over", action="store_true", help="set the study's runs aside first")
    for reader in predict, enter:
        reader.add_argument(
            "--decimal", choices=[".", ","], metavar="MARK", help="the file's decimal mark: . or ,"
        )
    forget = command("forget", "withdraw runs, so that the model is trained without them")
    forget.add_argument(
        "numbers", nargs="+", metavar="RUN", help="a number from status --csv, or a range: 3-9"
    )
    return parser


def _explain(error: BaseException) -> tuple[Exit, str]:
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, "Interrupted. Finished runs are kept, and `run` resumes."
    if isinstance(error, Undecided):
        return Exit.UNDECIDED, str(error)
    if isinstance(error, ChangedError):
        return Exit.UNDECIDED, (
            f"{error.changes} changed since the earlier runs. Run with --keep-runs if they still "
            "hold, or with --start-over to set them aside."
        )
    if isinstance(error, OracleShapeError) and (flaw := GRADIENT_FLAW.search(str(error))):
        return Exit.FAILED, f"{flaw[0]}. Mend the rule, and `run` reads that folder again."
    if isinstance(error, OracleShapeError):
        return Exit.FAILED, (
            f"{str(error).split('. ')[0].rstrip('.')}. Give a curve whose length varies an `x` "
            "and a `grid`, or a `length` to make such runs fail."
        )
    if isinstance(error, OSError) and error.filename:
        is_mistake = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError)
        return Exit.BAD_INPUT if is_mistake else Exit.FAILED, f"{error.filename}: {error.strerror}."
    if isinstance(error, OracleError | OSError | ImportError):
        return Exit.FAILED, str(error)
    if isinstance(error, ValueError):
        return Exit.BAD_INPUT, str(error)
    return Exit.FAILED, f"{type(error).__name__}: {error} (CAS4DL_TRACEBACK=1 shows where)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"cas4dl: warning: {message}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = vars(_parser().parse_args(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a CSV is UTF-8 wherever it is redirected to
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module, function = VERBS[options.pop("action")]
            study = StudyFile.read(options.pop("study"))
            getattr(import_module(f".{module}", __package__), function)(study, **options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("CAS4DL_TRACEBACK"):
            raise
        code, message = _explain(error)
        say(f"cas4dl: error: {message}", sys.stderr)
        return code
    return Exit.DONE
