"""Which code made a result, and whether the package still has that code."""

import ast
import subprocess
from functools import cache
from pathlib import Path

import sklearn_cas4dl
from sklearn_cas4dl._core.code_digests import digest, plain_syntax

PACKAGE = Path(sklearn_cas4dl.__file__).parent
FIELDS = ["commit", "code", "digest"]

# The folders and modules that decide a figure. Files, solvers, plots and the command decide none.
NUMERICS = ("gp", "transforms", "predictive", "surrogate", "_core/linalg", "_core/norms")
COMMITTEE = (*NUMERICS, "committee", "network", "_base")
STUDY = (*COMMITTEE, "learning", "sampling")
CODE = {
    "committee": COMMITTEE,
    "study": STUDY,
    "statistics": (*STUDY, "uq"),
    "goals": (*STUDY, "goals", "pools"),
}


@cache
def digest_of_part(part):
    """Describe a folder's or a module's syntax, without its layout, comments and docstrings."""
    paths = sorted((PACKAGE / part).rglob("*.py"), key=Path.as_posix) or [PACKAGE / f"{part}.py"]
    return digest([plain_syntax(ast.parse(path.read_text("utf-8"))) for path in paths])


def digest_of(code):
    return digest([digest_of_part(part) for part in CODE[code]])


def commit():
    command = ["git", "rev-parse", "--short", "HEAD"]
    return subprocess.check_output(command, cwd=PACKAGE, text=True).strip()


def stamp(code):
    """Return the fields that say what made a result. A peer measures no code of ours."""
    fields = {"commit": commit(), "code": code}
    if code is not None:
        fields["digest"] = digest_of(code)
    return fields


def is_current(row):
    return row["code"] is None or row["digest"] == digest_of(row["code"])
