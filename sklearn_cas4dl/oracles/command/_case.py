"""One run of a command, from filling its folder to reading its results."""

import math
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.privacy import Secrets
from ...tables.text import is_number
from .._batch import Batch
from .._outcome import MachineryError
from ._archives import Archives, unpacked
from ._arithmetic import Derived
from ._disk import is_full, make_folder, may_be_cut, says_full
from ._files import BLANK_RECEIPT, FOLDER_PREFIX, LOGS, RECORD, RunFiles, RunRecord
from ._placeholders import MAX_NUMBER, Placeholder, Syntax, as_held
from ._programs import Programs
from ._results import ResultRules, Trial
from ._solver import Job, run_job
from ._template import Template
from ._terms import Levels

SHORT_FORMAT = ".12g"  # which never takes over 19


@dataclass
class Case:
    """A command and its template, read and checked for these inputs."""

    job: Job  # with its placeholders
    template: Template
    names: Sequence[str]
    derived: Derived
    results: ResultRules
    simulator: str  # a digest of what is run
    folder: Path
    keep: bool
    max_bytes: float
    programs: Programs
    anywhere: str  # a digest like `simulator` that a moved folder leaves as it is
    secrets: Secrets

    def __post_init__(self) -> None:
        self.syntax: Syntax = self.template.syntax
        self.archives = Archives(self.folder)
        self._check_names()
        self.formats: dict[str, list[Placeholder]] = {name: [] for name in self._all_names()}
        for placeholder in self._placeholders():
            if placeholder.name not in self.formats:
                raise ValueError(
                    f"{placeholder.place}: the placeholder {placeholder.name!r} is none of the "
                    f"inputs {list(self.names)}. Work out arithmetic under [derived]. If it is "
                    "the deck's own, set other delimiters."
                )
            if all(placeholder.spec != seen.spec for seen in self.formats[placeholder.name]):
                self.formats[placeholder.name].append(placeholder)
        used = {name for name, formats in self.formats.items() if formats}
        used.update(*(formula.names for formula in self.results.formulas.values()))
        for name, expression in reversed(self.derived.expressions.items()):
            used.update(expression.names if name in used else ())
        unused = [name for name in self.names if name not in used]
        if unused:
            raise ValueError(
                f"inputs.{unused[0]}: unused, as no placeholder in the template or the command "
                "names it. Add one, or remove the input."
            )

    def _all_names(self) -> list[str]:
        return [*self.names, *self.derived.expressions]

    def _check_names(self) -> None:
        for name, expression in self.derived.expressions.items():
            if name in self.names or name in self.results.readers:
                raise ValueError(f"derived.{name}: an input or an output has this name.")
            expression.check_names(self._all_names())
        for formula in self.results.formulas.values():
            formula.check_names([*self._all_names(), *self.results.readers])
        self.results.check_positions()

    def check_levels(self, levels: Levels) -> None:
        levels = self.derived.check_levels(levels)
        for formula in self.results.formulas.values():
            formula.check_levels(levels)

    def what_changed(self) -> str | None:
        """Name what has been edited or replaced since it was read."""
        if not self.template.is_unchanged():
            return f"The template {self.template.folder}"
        replaced = self.programs.changed()
        return f"The executable {replaced[0]}" if replaced else None

    def _placeholders(self) -> Iterator[Placeholder]:
        yield from self.template.placeholders()
        for place, text in self.job.texts():
            yield from self.syntax.find(text, place, count_lines=False)

    def held(self, name: str, value: Any) -> Any:
        return as_held(value, self.formats[name])

    def written(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the inputs as the deck holds them, and the values that are derived from those."""
        written = {name: self.held(name, _plain(values[name])) for name in self.names}
        for name, expression in self.derived.expressions.items():
            value = expression(written).item()
            is_count = any(each.spec.endswith("d") for each in self.formats[name])
            is_count = is_count or expression.is_whole(written)
            is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
            written[name] = int(value) if is_count and is_whole else value
        return written

    def filled_job(self, written: Mapping[str, Any]) -> Job:
        return self.job.mapped(lambda text: self.syntax.fill(text, written))

    def long_numbers(self, points: Sequence[Mapping[str, Any]]) -> list[str]:
        """Return a warning for each name whose own format makes a long number of some point."""
        found = {}
        for written in filter(lambda each: not _undefined(each), map(self.written, points)):
            for name, value in written.items():
                for placeholder in () if isinstance(value, str) else self.formats[name]:
                    text = placeholder.text(value).strip()
                    if len(text) > MAX_NUMBER and is_number(text) and name not in found:
                        found[name] = (
                            f"{placeholder.place}: {name} is written as {text}, in {len(text)} "
                            f"characters, and some solvers read only {MAX_NUMBER} without a word. "
                            f"Write {self.syntax.spelled(name, SHORT_FORMAT)}."
                        )
        return list(found.values())

    def run(
        self, values: Mapping[str, Any], timeout: float | None, batch: Batch, is_trial: bool = False
    ) -> Trial:
        """Run on this machine."""
        written = self.written(values)
        start = time.perf_counter()
        with self.new_folder(written, is_trial) as (folder, record):
            if record.is_unfinished:
                job = self.filled_job(written)
                record.trouble = run_job(job, folder, timeout, self.max_bytes, batch)
        with suppress(OSError):  # a full disk must not lose the results
            record.write(folder)
        trial = self.read_with(folder, written, record)
        trial.seconds = time.perf_counter() - start
        if self.met_full_disk(trial):
            shutil.rmtree(folder, ignore_errors=True)
            raise MachineryError(
                f"A run in {self.folder} met a full disk. Make room, and start the study again"
            )
        return trial

    def met_full_disk(self, trial: Trial) -> bool:
        """Whether a full disk may have failed a run that has just ended, or cut its results."""
        folder = trial.folder
        if trial.problems:
            return says_full(folder) or is_full(folder)
        read = self.results.files_read(self._files(folder, RunRecord.read(folder)))
        return any(may_be_cut(folder / name) for name in read) and is_full(folder)

    def pack(self, folder: Path) -> bool:
        """Archive a success's logs and result files. Return whether its folder may now go."""
        try:
            files = self._files(folder, RunRecord.read(folder))
            names = self.results.files_read(files) | {RECORD, *LOGS.values()}
            self.archives.add(folder, names, files.written() - names)
        except (OSError, UnicodeError):
            return False
        return True

    def point(self, values: Mapping[str, Any]) -> tuple[Any, ...]:
        """Return the inputs as a deck holds them. Here 2 and 2.0 are the same."""
        held = [self.held(name, _plain(values[name])) for name in self.names]
        return tuple(each + 0.0 if isinstance(each, int | float) else str(each) for each in held)

    def recorded_point(self, record: RunRecord) -> tuple[Any, ...] | None:
        """Return None for the record of a study with other inputs."""
        try:
            return self.point(record.inputs)
        except (KeyError, ValueError):
            return None

    @contextmanager
    def new_folder(
        self, written: Mapping[str, Any], is_trial: bool
    ) -> Iterator[tuple[Path, RunRecord]]:
        """Fill a folder, and remove it if the block raises. A run may fail before it starts."""
        folder = self.folder / f"{FOLDER_PREFIX}{uuid.uuid4().hex[:12]}"
        try:
            changed = self.what_changed()
            if changed:
                raise MachineryError(f"{changed} changed during the study. Start it again")
            make_folder(folder, self.template.sources())
            inputs = {name: written[name] for name in self.names}
            simulator = None if is_trial else self.simulator
            record = RunRecord(inputs, simulator, folder.stat().st_mtime_ns)
            record.anywhere = None if is_trial else self.anywhere
            record.trouble = _undefined(written) or record.trouble
            if record.is_unfinished:
                self.template.copy_to(folder, written)
            (folder / BLANK_RECEIPT).touch()
            record.write(folder)
            yield folder, record
        except BaseException as error:
            shutil.rmtree(folder, ignore_errors=True)
            if isinstance(error, OSError | UnicodeError):
                raise MachineryError(f"Cannot set up a run in {self.folder}: {error}") from error
            raise

    def keeps(self, trial: Trial) -> bool:
        return bool(trial.problems or trial.missing_gradients or trial.gradient_flaw or self.keep)

    def read(self, folder: Path, values: Mapping[str, Any]) -> Trial:
        """Read a kept folder or an archive by today's rules. Nothing is run."""
        written = self.written(values)
        if not folder.is_file():
            return self.read_with(folder, written, RunRecord.read(folder))
        with unpacked(folder) as (copy, left_out):
            trial = self.read_with(copy, written, None, left_out)
        trial.folder = folder
        if trial.gradient_flaw:
            trial.gradient_flaw = trial.gradient_flaw.replace(str(copy), str(folder))
        return trial

    def _files(
        self, folder: Path, record: RunRecord | None, left_out: Collection[str] = ()
    ) -> RunFiles:
        is_copy = partial(self.template.is_copy, folder, record.started if record else 0)
        return RunFiles(folder, self.max_bytes, is_copy, left_out)

    def read_with(
        self,
        folder: Path,
        written: Mapping[str, Any],
        record: RunRecord | None,
        left_out: Collection[str] = (),
    ) -> Trial:
        if record and record.trouble:
            outputs = list(self.results.readers)
            return Trial(folder, outputs, problems=[record.trouble], secrets=self.secrets)
        files = self._files(folder, record, left_out)
        trial = self.results.read(files, written)
        trial.secrets = self.secrets
        trial.lacks_files = files.was_short
        if not trial.problems:
            self.results.read_gradients(trial, files, {name: written[name] for name in self.names})
        return trial

    def with_formulas(self, values: Mapping[str, Any], read: Mapping[str, Any]) -> dict[str, Any]:
        """Return the outputs that were read, and those that formulas make of them."""
        written = self.written(values)
        found = dict(read)
        for name in self.results.formulas:
            found[name] = self.results.work_out(name, written | found).value
        return {name: found[name] for name in self.results.readers if name in found}

    def kept_folders(self, points: Sequence[Mapping[str, Any]]) -> list[Path | None]:
        """Return each point's newest folder or archive in which today's command exited with 0.

        A point that is listed several times has replicates, which get one each, oldest first.
        """
        records = {path: RunRecord.read(path) for path in self.folder.glob(f"{FOLDER_PREFIX}*")}
        recorded: defaultdict[tuple[Any, ...] | None, dict[tuple[int, str], Path]] = defaultdict(
            dict
        )
        for path, record in [*records.items(), *self.archives.records()]:
            if record is None or record.trouble:
                continue
            if record.simulator == self.simulator or record.anywhere == self.anywhere:
                # A kill may have left half a folder beside its archive, which comes later here.
                run = record.started, path.name.partition(".")[0]
                recorded[self.recorded_point(record)][run] = path
        found = self._by_deck(points, [path for path, record in records.items() if record is None])
        for position in reversed(range(len(points))):
            left = recorded[self.point(points[position])]
            if left:
                found[position] = left.pop(max(left))
        return [found.get(position) for position in range(len(points))]

    def _by_deck(self, points: Sequence[Mapping[str, Any]], folders: list[Path]) -> dict[int, Path]:
        """Match folders that have no record, where one folder and one point share their decks."""
        # Without `keep`, a point's only folder may be that of an interrupted attempt.
        if not (self.keep and folders and self.template.decks):
            return {}
        copies = defaultdict(list)
        for folder in folders:
            copies[self.template.digest_copy(folder)].append(folder)
        filled = defaultdict(list)
        for position, point in enumerate(points):
            filled[self.template.digest_filled(self.written(point))].append(position)
        pairs = [(positions, copies[decks]) for decks, positions in filled.items()]
        return {found[0]: kept[0] for found, kept in pairs if len(found) == len(kept) == 1}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _undefined(written: Mapping[str, Any]) -> str | None:
    for name, value in written.items():
        if isinstance(value, float) and not math.isfinite(value):
            return f"not run, as {name} is {value}"
    return None
