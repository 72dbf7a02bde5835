"""CommandOracle."""

import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..._core.typing import Array
from ..._core.validation import check_option, check_positive
from ...tables import Columns
from ...tables._abscissa import Abscissa
from .._batch import Batch
from .._dispatch import count_jobs
from .._outcome import OracleError, OracleShapeError, Outcome
from .._pointwise import PointwiseOracle
from .._task import Task
from ._arithmetic import Derived
from ._attempts import FolderOutcome, attempt_case, put_away
from ._case import Case
from ._cluster import ClusterBatch, JobOutcome, attempt_job, run_as_job
from ._files import OWN_FILES, RunRecord, inside_the_run
from ._identity import (
    ChangedError,
    Changes,
    compare,
    digest,
    how_it_is_read,
    known_by_content,
    script_digests,
    with_programs,
    without_places,
)
from ._placeholders import Syntax, may_be_long
from ._programs import Programs
from ._results import ResultRules, Trial
from ._slurm import sbatch_options
from ._solver import Job
from ._template import Template
from ._tickets import Ticket

Words = Sequence[str | os.PathLike[str]]


class CommandOracle(PointwiseOracle):
    """Make an oracle of a program that reads an input deck and writes a log.

    Each run gets a new copy of the template, with its placeholders filled, and the command runs
    there with no shell. See :doc:`/reference/solvers`.

    Parameters
    ----------
    command : list of str, or list of such lists
        The program and its arguments, which may hold placeholders. The program is looked for in
        the template, then on the PATH; a relative path may also start from the current folder.
        Several lists are steps, which run in one folder until one fails.
    template : str or path-like, optional
        A folder. Its text files may hold ``{{load}}``, or ``{{load:10.4e}}`` with a Python format.
        With no format, a number is rounded to 20 characters. The inputs of a pool without names
        are ``x0``, ``x1``, ...
    outputs : dict
        For each output's name, a dict that says where it is. ``file`` is ``"stdout"`` (the
        default), ``"stderr"`` or a path in the run's folder. With it goes ``after`` (the text
        before a number), ``pattern`` (a regular expression with one group), ``key`` (a dotted
        path in JSON) or ``column`` (a table's, by name or number from 1). ``row`` picks one value
        of a curve; ``x`` with ``grid=[start, stop, count]`` or ``at=[0.1, 0.5, 2.0]``
        interpolates it; with ``length``, a curve of another length fails its run. The manual has
        the other keys: ``number``, ``occurrence``, ``rows``, ``reduce``, ``shape``, ``default``,
        ``day_first``, ``column_unit``, ``x_unit``, ``formula`` and ``unit``.
        ``gradient`` is a dict of the same kind, which says where the output's derivatives are, a
        row an input. With any, the oracle returns ``(y, dy)``, and a study learns from both.
    stdin : str, optional
        A file of the template, which the last step reads, filled in, as its standard input.
    env : dict, optional
        Environment variables to add. Their values may hold placeholders. A failure's cause has
        ``$NAME`` in the place of each.
    link : list of str, optional
        Patterns of large files in the template, which each run links to instead of copying.
    fail_if : list, optional
        Texts in stdout or stderr that fail a run; or ``{"file": "log", "text": "diverged"}``.
    derived : dict, optional
        Placeholders that are worked out from the inputs, such as ``{"half": "width / 2"}``.
    delimiters : pair of str, default=("{{", "}}")
        What opens and closes a placeholder.
    folder : str or path-like, optional
        Where the runs' folders go; by default the system's place for temporary files. An
        executor's workers must see it and the template at the same paths. A success that an
        earlier study left there unrecorded is taken up, and not run again.
    keep : bool, default=False
        Keep the whole folders of successful runs. Otherwise their logs and the files that outputs
        read are kept in zip files, up to 10 MB a run and 1 GB in all. A failed run always keeps
        its folder.
    output_limit : float, default=100
        Megabytes that a run may print, and that a result file may hold. Beyond it the run fails.
    on_change : {"raise", "keep"}, default="raise"
        What to do if a journal's runs came from another template, command, executable or way of
        reading.
    n_jobs, executor, timeout, retries
        As for `PointwiseOracle`.
    slurm : dict, optional
        Make each run a batch job, with these long options of sbatch, such as ``{"time":
        "2:00:00"}``. ``n_jobs`` are submitted at a time, and the nodes must see ``folder``. Jobs
        outlive this process, and a later one takes them up. See :doc:`/user_guide/clusters`.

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
        command: Words | Sequence[Words],
        template: str | os.PathLike[str] | None = None,
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        stdin: str | None = None,
        env: Mapping[str, str | float] | None = None,
        link: Sequence[str] = (),
        fail_if: Sequence[str | Mapping[str, str]] = (),
        derived: Mapping[str, str] | None = None,
        delimiters: Sequence[str] = ("{{", "}}"),
        folder: str | os.PathLike[str] | None = None,
        keep: bool = False,
        output_limit: float = 100,
        on_change: str = "raise",
        n_jobs: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        retries: int = 0,
        slurm: Mapping[str, str | int | bool] | None = None,
    ) -> None:
        self._set_workers(n_jobs, executor, timeout, retries)
        check_positive(output_limit, "output_limit")
        check_option(on_change, "on_change", ("raise", "keep"))
        self.slurm = None if slurm is None else sbatch_options(slurm)
        steps = _steps(command)
        if not (_is_words(delimiters) and len(delimiters) == 2 and all(delimiters)):
            raise ValueError(f'delimiters must be a pair such as ["<<", ">>"]; got {delimiters!r}.')
        self.command = steps if len(steps) > 1 else steps[0]
        self.delimiters, self.link = list(delimiters), _patterns(link)
        self._derived = Derived({} if derived is None else derived)
        self._rules = ResultRules(outputs, fail_if)
        self.readers, self.jac = self._rules.readers, bool(self._rules.gradients)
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
        self._job = Job(steps, self._checked_stdin(stdin), _environment(env))
        self._queued: set[Ticket] = set()
        if self.slurm is not None:
            self._check_cluster(folder)
            self._joblib_settings = {"require": "sharedmem"}  # type: ignore[misc]
        found = [[self._find_program(step[0], k > 0), *step[1:]] for k, step in enumerate(steps)]
        self._job = replace(self._job, steps=found)
        self._case: Case | None = None
        # The digests of the template and of the programs that a journal was bound to.
        self._signed: tuple[dict[str, str], dict[str, str]] | None = None

    def _set_positions(self, at: Mapping[str, Abscissa]) -> None:
        self._rules = self._rules.with_positions(at)
        self.readers = self._rules.readers
        self._case = None

    def _check_cluster(self, folder: Any) -> None:
        if self.executor is not None:
            raise ValueError("Give either slurm or an executor, not both.")
        if folder is None:
            raise ValueError("With slurm, give a `folder` that the cluster's nodes see too.")
        if odd := [name for name in self._job.env if not re.fullmatch(r"(?a)(?!\d)\w+", name)]:
            raise ValueError(f"env.{odd[0]}: a job script takes only letters, digits and _ here.")

    def _checked_stdin(self, stdin: Any) -> str | None:
        if stdin is None:
            return None
        name = inside_the_run(os.fspath(stdin), "stdin") if _is_words([stdin]) else None
        if not (name and self.template and (self.template / name).is_file()):
            raise ValueError(f"stdin must name a file of the template; got {stdin!r:.80}.")
        return name

    def _find_program(self, program: str, is_later_step: bool) -> str:
        """Return its full path, or its path in the template, whose copy is the one to run."""
        inside = self.template and not os.path.isabs(program) and self.template / program
        if inside and shutil.which(inside):
            return program if ".." not in Path(program).parts else os.path.abspath(inside)
        if found := shutil.which(os.path.expanduser(program), path=self._job.env.get("PATH")):
            return os.path.abspath(found)
        if self.executor is not None:  # its workers may have programs that this machine lacks
            return program
        if self.slurm is not None and not (inside and inside.is_file()):  # and so may the nodes
            return program
        if is_later_step and program.startswith(("./", ".\\")):  # an earlier step may build it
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
        return self.case_for(columns.names or [f"x{j}" for j in range(columns.n_features)])

    def case_for(self, names: Sequence[str]) -> Case:
        if self._case is None or self._case.names != list(names):
            template = self._read_template([*names, *self._derived.expressions])
            identity, programs = self._what_is_run(template), self._read_programs()
            known = known_by_content(identity) | set(programs.digests)
            self._case = Case(
                self._job,
                template,
                list(names),
                self._derived,
                self._rules,
                digest(identity),
                self.folder,
                self.keep,
                self.output_limit * 1e6,
                programs,
                digest(identity | {"command": without_places(self.command, known)}),
                self._env_texts,
            )
        return self._case

    def _read_template(self, names: Sequence[str]) -> Template:
        results = self._rules.file_names() | OWN_FILES
        return Template(self.template, Syntax(self.delimiters, names), results, self.link)

    def _read_programs(self) -> Programs:
        return Programs(self._job.steps, self._job.env.get("PATH"))

    @property
    def _env_texts(self) -> list[tuple[str, str]]:
        """Each variable's name with the text around its placeholders, which may be a secret."""
        opening, closing = map(re.escape, self.delimiters)
        return [
            (name, text)
            for name, value in self._job.env.items()
            for text in [value, *re.split(f"{opening}.*?{closing}", value)]
        ]

    def _what_is_run(self, template: Template) -> dict[str, Any]:
        scripts = script_digests(word for step in self._job.steps for word in step)
        newer = {
            "stdin": self._job.stdin,
            "env": self._job.env and digest(self._job.env),  # which may hold a licence's key
            "derived": {name: each.text for name, each in self._derived.expressions.items()},
        }
        identity = {"command": self.command, "files": template.digests | scripts}
        return identity | {key: value for key, value in newer.items() if value}

    def as_run(self, points: Array, columns: Columns) -> Array:
        """Return encoded points of a pool at the values that the deck holds after formatting."""
        case = self.case(columns)
        pairs = zip(case.names, columns.levels, strict=True)
        case.check_levels({name: levels for name, levels in pairs if levels})
        return self._rounded(points, columns)

    def _rounded(self, points: Array, columns: Columns) -> Array:
        case, held = self.case(columns), np.array(points, dtype=np.float64)
        for j, (name, kind) in enumerate(zip(case.names, columns.kinds, strict=True)):
            has_format = any(placeholder.spec for placeholder in case.formats[name])
            if kind != "category":
                rows = has_format | may_be_long(held[:, j])
                values = held[rows, j].tolist()
                typed = [v if kind == "float" or v % 1 else int(v) for v in values]
                held[rows, j] = [case.held(name, value) for value in typed]
            elif has_format:
                _check_format_of_levels(case, name, columns.levels[j] or [])
        return held

    def signature(self, stored: Mapping[str, Any] | None) -> dict[str, Any]:
        """Read the simulator anew for a study, and refuse a journal ``stored`` with another."""
        template, programs = self._read_template([]), self._read_programs()
        self._case, self._signed = None, (template.digests, programs.digests)
        current = self._describe(template, programs)
        if stored and self.on_change == "raise":
            gradients = current.get("gradients", {}) | stored.get("gradients", {})  # may be added
            if changes := compare({**stored, "gradients": gradients}, current):
                raise ChangedError(changes)
        return current | with_programs(stored or {}, current)

    def changes(self, stored: Mapping[str, Any] | None) -> Changes:
        """Say how this oracle differs from the one whose `signature` a journal has stored."""
        current = self._describe(self._read_template([]), self._read_programs())
        return compare(stored, current) if stored else Changes()

    def _describe(self, template: Template, programs: Programs) -> dict[str, Any]:
        identity = self._what_is_run(template) | how_it_is_read(self._rules)
        return identity | ({"programs": programs.digests} if programs.digests else {})

    def trial(self, case: Case, values: Mapping[str, Any]) -> Trial:
        """Make one run that no study will use, and keep its folder."""
        return self.trials(case, [values])[0]

    def trials(self, case: Case, points: Sequence[Mapping[str, Any]]) -> list[Trial]:
        batch = self._new_batch()

        def run(values: Mapping[str, Any]) -> Trial:
            if isinstance(batch, ClusterBatch):
                return run_as_job(case, values, self.timeout, batch, is_trial=True)[0]
            return case.run(values, self.timeout, batch, is_trial=True)

        n_threads = count_jobs(self.n_jobs) if len(points) > 1 else 1  # joblib is slow to import
        with ThreadPoolExecutor(n_threads) as threads, batch.guarded(delay=0):
            return list(threads.map(run, points))

    def _task(self, X: Any) -> Task:
        if self._signed is None and self._case and self._case.what_changed():
            self._case = None  # there is no journal whose runs an edit could be mixed with
        columns = Columns.of(X)
        # This refuses a bad format before any run. A batch need not have every level.
        self._rounded(columns.encode(X), columns)
        case = self.case(columns)
        changed = case.what_changed()
        if changed or self._signed not in (None, (case.template.digests, case.programs.digests)):
            raise OracleError(f"{changed or 'The simulator'} changed during the study.")
        attempt = attempt_case if self.slurm is None else attempt_job
        return Task(case, attempt, self.timeout, self.retries, self._new_batch())

    def _answer(self, X: Any, outcomes: list[Outcome]) -> Any:
        y = super()._answer(X, outcomes)
        if not self.jac:
            return y
        columns = Columns.of(X)
        dy = np.full((*y.shape, columns.n_features), np.nan)
        for row, outcome in zip(dy, outcomes, strict=True):
            if flaw := outcome.read_gradient(columns):
                raise OracleShapeError(f"Cannot use the gradients: {flaw}.", X, y)
            if outcome.dy is not None:
                row[...] = outcome.dy.reshape(row.shape)
        return y, dy

    def _new_batch(self) -> Batch:
        if self.slurm is None:
            return Batch()
        if not shutil.which("sbatch"):
            raise OracleError("sbatch is not on the PATH. Run on a login node, or without slurm.")
        return ClusterBatch(options=self.slurm, queued=self._queued)

    def _recorded(self, outcome: Outcome) -> None:
        if isinstance(outcome, FolderOutcome) and outcome.receipt is not None:
            if case := self._case_of(outcome.receipt.folder):
                put_away(case, outcome.receipt, outcome.keeps_folder)
        elif isinstance(outcome, JobOutcome) and outcome.ticket is not None:
            case = None if outcome.keeps_folder else self._case_of(outcome.ticket.folder)
            is_packed = case is not None and case.pack(outcome.ticket.folder)
            outcome.ticket.close(keep_folder=not is_packed)

    def _case_of(self, folder: Path) -> Case | None:
        """Another study that shares this oracle may have dropped the case since the run began."""
        if (case := self._case) is not None:
            return case
        record = RunRecord.read(folder)
        return self.case_for(list(record.inputs)) if record and record.inputs else None

    def _count_queued(self) -> int:
        return len(self._queued)

    def __repr__(self) -> str:
        template = "" if self.template is None else f", {str(self.template)!r}"
        return f"CommandOracle({self.command!r}{template})"


def _check_format_of_levels(case: Case, name: str, levels: Sequence[Any]) -> None:
    for level in levels:
        if case.held(name, level) != level:
            raise ValueError(f"inputs.{name}: its format changes the level {level!r}.")


def _steps(command: Any) -> list[list[str]]:
    steps = [command] if _is_words(command) else command
    if not (isinstance(steps, list | tuple) and steps and all(map(_is_words, steps))):
        raise ValueError(
            'command must be a list such as ["solver", "-i", "deck.txt"], as no shell splits '
            f"it, or a list of such lists; got {command!r}."
        )
    return [[os.fspath(word) for word in step] for step in steps]


def _patterns(link: Any) -> list[str]:
    if link and not _is_words(link):
        raise ValueError(f'link must be a list such as ["mesh/*"]; got {link!r:.80}.')
    return [inside_the_run(os.fspath(pattern), "link") for pattern in link or ()]


def _environment(env: Any) -> dict[str, str]:
    if not isinstance(env, Mapping | None):
        raise ValueError(f'env must be a table such as {{ OMP_NUM_THREADS = "4" }}; got {env!r}.')
    for name, value in (env or {}).items():
        is_name = _is_words([name]) and name and "=" not in name
        if not (is_name and (_is_words([value]) or type(value) in (int, float))):
            raise ValueError(f"env.{name}: give a variable's name, and its value as text.")
    return {name: str(value) for name, value in (env or {}).items()}


def _is_words(given: Any) -> bool:
    if not isinstance(given, list | tuple) or not given:
        return False
    return all(isinstance(word, str | os.PathLike) and "\0" not in str(word) for word in given)
