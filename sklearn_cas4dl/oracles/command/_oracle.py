"""CommandOracle."""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..._core.typing import Array
from ..._core.validation import check_option, check_positive
from ...tables import Columns
from .._batch import Batch
from .._journal import JournalError
from .._outcome import OracleError
from .._pointwise import PointwiseOracle
from .._task import Task
from ._case import Case, Trial, attempt_case, script_digests
from ._placeholders import Syntax
from ._readers import Reader
from ._solver import LOGS
from ._template import Template


class ChangedError(JournalError):
    """The journal's runs came from another version of the simulator."""

    def __init__(self, changes: str) -> None:
        super().__init__(
            f"{changes} changed since the journal's runs were made. If they still hold, pass "
            'on_change="keep"; if not, name a new journal.'
        )
        self.changes = changes


class CommandOracle(PointwiseOracle):
    """Make an oracle of a program that reads an input deck and writes a log.

    Each run gets a new copy of the template, with its placeholders filled, and the command runs
    there with no shell. See :doc:`/command`.

    Parameters
    ----------
    command : list of str
        The program and its arguments, which may hold placeholders. The program is looked for in
        the template, then on the PATH; a relative path may also start from the current folder.
    template : str or path-like, optional
        A folder. Its text files may hold ``{{load}}``, or ``{{load:10.4e}}`` with a Python format.
        The inputs of a pool without names are ``x0``, ``x1``, ...
    outputs : dict
        For each output's name, a dict that says where it is. ``file`` is ``"stdout"`` (the
        default), ``"stderr"`` or a path in the run's folder. With it goes ``after`` (the text
        before a number), ``pattern`` (a regular expression with one group), ``key`` (a dotted
        path in JSON) or ``column`` (a table's, by name or number from 1). ``row`` picks one value
        of a curve; ``x`` and ``grid=[start, stop, count]`` interpolate it; with ``length``, a
        curve of another length fails its run.
    delimiters : pair of str, default=("{{", "}}")
        What opens and closes a placeholder.
    folder : str or path-like, optional
        Where the runs' folders go; by default the system's place for temporary files. An
        executor's workers must see it and the template at the same paths.
    keep : bool, default=False
        Keep the folders of successful runs too. A failed run always keeps its own.
    output_limit : float, default=100
        Megabytes that a run may print, and that a result file may hold. Beyond it the run fails.
    on_change : {"raise", "keep"}, default="raise"
        What to do if a journal's runs came from another template, command or ``outputs``.
    n_jobs, executor, timeout, retries
        As for `PointwiseOracle`.

    Examples
    --------
    >>> import sys
    >>> from sklearn_cas4dl import CommandOracle
    >>> command = [sys.executable, "-c", "print('area =', {{x0}} * {{x1:.1f}})"]
    >>> oracle = CommandOracle(command, outputs={"area": {"after": "area ="}})
    >>> oracle([[2.0, 3.04], [4.0, 0.5]])
    array([[6.],
           [2.]])
    """

    _joblib_settings: ClassVar[dict[str, Any]] = {"prefer": "threads"}

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        template: str | os.PathLike[str] | None = None,
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        delimiters: Sequence[str] = ("{{", "}}"),
        folder: str | os.PathLike[str] | None = None,
        keep: bool = False,
        output_limit: float = 100,
        on_change: str = "raise",
        n_jobs: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        retries: int = 0,
    ) -> None:
        self._set_workers(n_jobs, executor, timeout, retries)
        check_positive(output_limit, "output_limit")
        check_option(on_change, "on_change", ("raise", "keep"))
        if not _is_words(command):
            raise ValueError(
                'command must be a list such as ["solver", "-i", "deck.txt"], as no shell splits '
                f"it; got {command!r}."
            )
        if not (_is_words(delimiters) and len(delimiters) == 2 and all(delimiters)):
            raise ValueError(f'delimiters must be a pair such as ["<<", ">>"]; got {delimiters!r}.')
        if not (isinstance(outputs, Mapping) and outputs):
            raise ValueError("outputs must name at least one result, and say where it is.")
        self.command, self.delimiters = [os.fspath(word) for word in command], list(delimiters)
        self.readers = {name: Reader.of(name, given) for name, given in outputs.items()}
        self.template = None if template is None else Path(template).expanduser().resolve()
        self.folder = Path(folder or tempfile.gettempdir()).expanduser().resolve()
        self.keep, self.output_limit, self.on_change = keep, output_limit, on_change
        if self.template is not None and not self.template.is_dir():
            raise ValueError(f"template must be a folder, and {self.template} is none.")
        if self.template is not None and self.folder.is_relative_to(self.template):
            raise ValueError(
                f"template must be a folder of its own, but the runs' folder {self.folder} is "
                "inside it."
            )
        self._program = self._find_program(self.command[0])
        self._case: Case | None = None
        self._signed: dict[str, str] | None = None  # the template that a journal was bound to

    def _find_program(self, program: str) -> str:
        """Return its full path, or its path in the template, whose copy is the one to run."""
        inside = self.template and not os.path.isabs(program) and self.template / program
        if inside and shutil.which(inside):
            return program if ".." not in Path(program).parts else os.path.abspath(inside)
        if found := shutil.which(os.path.expanduser(program)):
            return os.path.abspath(found)
        if self.executor is not None:  # its workers may have programs that this machine lacks
            return program
        if (inside and inside.is_file()) or os.path.isfile(program):
            raise ValueError(
                f"command: {program!r} is not executable. Run chmod +x on it, put ./ before its "
                "name, or start the command with its interpreter."
            )
        raise ValueError(
            f"command: the executable {program!r} is not in the template or on the PATH. Install "
            "it, or give its full path."
        )

    def case(self, columns: Columns) -> Case:
        """Check the placeholders against these inputs, and return what makes their runs."""
        names = columns.names or [f"x{j}" for j in range(columns.n_features)]
        if self._case is None or self._case.names != names:
            self._case = Case(
                [self._program, *self.command[1:]],
                self._read_template(names),
                names,
                self.readers,
                self.folder,
                self.keep,
                self.output_limit * 1e6,
            )
        return self._case

    def _read_template(self, names: Sequence[str]) -> Template:
        results = {reader.file for reader in self.readers.values()} | set(LOGS.values())
        return Template(self.template, Syntax(self.delimiters, names), results - set(LOGS))

    def as_run(self, points: Array, columns: Columns) -> Array:
        """Return encoded points at the values that the deck holds after formatting."""
        case, held = self.case(columns), np.array(points, dtype=np.float64)
        for j, (name, kind) in enumerate(zip(case.names, columns.kinds, strict=True)):
            if not any(placeholder.spec for placeholder in case.formats[name]):
                continue
            for level in columns.levels[j] or ():
                if case.held(name, level) != level:
                    raise ValueError(f"inputs.{name}: its format changes the level {level!r}.")
            if kind != "category":
                typed = [v if kind == "float" or v % 1 else int(v) for v in held[:, j].tolist()]
                held[:, j] = [case.held(name, value) for value in typed]
        return held

    def signature(self, stored: Mapping[str, Any] | None) -> dict[str, Any]:
        """Read the template anew for a study, and refuse a journal ``stored`` with another."""
        template = self._read_template([])
        self._case, self._signed = None, template.digests
        outputs = {
            name: {key: value for key, value in asdict(reader).items() if value is not None}
            for name, reader in self.readers.items()
        }
        files = template.digests | script_digests([self._program, *self.command[1:]])
        current = {"command": self.command, "outputs": outputs, "files": files}
        if stored and self.on_change == "raise":
            before = stored.get("files", {})
            edited = [name for name in before | files if before.get(name) != files.get(name)]
            changes = [
                f"the {key}" for key in ("command", "outputs") if stored.get(key) != current[key]
            ]
            changes += [f"the template ({', '.join(edited[:5])})"] if edited else []
            if changes:
                raise ChangedError("T" + " and ".join(changes)[1:])
        return current

    def trial(self, case: Case, values: Mapping[str, Any]) -> Trial:
        """Make one run here, and keep its folder."""
        batch = Batch()
        with batch.guarded(delay=0):
            return case.run(values, self.timeout, batch)

    def _task(self, X: Any) -> Task:
        if self._signed is None and self._case and not self._case.template.is_unchanged():
            self._case = None  # there is no journal whose runs an edit could be mixed with
        columns = Columns.of(X)
        self.as_run(columns.encode(X), columns)  # refuses a bad format before any run
        case = self.case(columns)
        if self._signed not in (None, case.template.digests) or not case.template.is_unchanged():
            raise OracleError(f"The template {self.template} changed during the study.")
        return Task(case, attempt_case, self.timeout, self.retries)

    def __repr__(self) -> str:
        template = "" if self.template is None else f", {str(self.template)!r}"
        return f"CommandOracle({self.command!r}{template})"


def _is_words(given: Any) -> bool:
    if not isinstance(given, list | tuple) or not given:
        return False
    return all(isinstance(word, str | os.PathLike) and "\0" not in str(word) for word in given)
