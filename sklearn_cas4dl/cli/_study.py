"""A study file, and the files that are kept beside it."""

import math
import stat
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, chdir, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._core.typing import Array
from .._core.validation import check_count, check_option, check_positive, import_extra
from ..journal import Journal
from ..oracles import CommandOracle
from ..oracles.command import Derived, Expression
from ..tables import Columns, Outputs
from ..tables._columns import MAX_LEVELS
from ._goal import make_goal, read_correlation
from ._inputs import POOL_SIZE, Input
from ._notes import SETTINGS_IN_FULL, digest, move_notes_into_journal, outline, read_note, set_note
from ._observed import ObservedFile, with_observed_file
from ._toml import check_table, locating, parse, read_text

START_OVER = "--start-over sets all runs aside and begins again"
KEYS: dict[str, Any] = {
    "title": str,
    "command": None,
    "template": str,
    "stdin": str,
    "env": dict,
    "link": list,
    "fail_if": list,
    "delimiters": list,
    "runs": int,
    "jobs": int,
    "rounds": bool,
    "timeout": float,
    "retries": int,
    "keep": bool,
    "output_limit": float,
    "on_fill_value": str,
    "error": str,
    "target_error": float,
    "seed": int,
    "device": str,
    "constraint": str,
    "inputs": dict,
    "correlation": None,
    "derived": dict,
    "outputs": dict,
    "goal": dict,
    "slurm": dict,
}
REQUIRED = ("command", "runs", "inputs", "outputs")
ORACLE_KEYS = (
    *("stdin", "env", "link", "fail_if", "derived"),
    *("delimiters", "timeout", "retries", "keep", "output_limit", "slurm"),
)
MODEL_KEYS = (
    *("command", "template", "stdin", "env", "fail_if", "derived"),
    *("inputs", "constraint", "correlation", "outputs", "goal", "error", "on_fill_value"),
)
FLAG = "outside_pool"
MAX_RUNS = 100_000
LARGE_POOL_SIZE = 2**17  # only two sizes, as a larger budget must resume on the same pool
TRIED_VALUES = 64  # of each input, to see that its format keeps them apart


class Undecided(Exception):
    """The earlier runs do not go with the study as it is now. The message gives the choices."""


@dataclass
class StudyFile:
    path: Path
    text: str
    settings: dict[str, Any]
    inputs: list[Input]
    derived: Derived
    constraint: Expression | None

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        return cls.of_text(path, read_text(path))

    @classmethod
    def of_text(cls, path: Path, text: str) -> "StudyFile":
        return cls.of_settings(path, text, parse(text, path))

    @classmethod
    def of_settings(cls, path: Path, text: str, settings: dict[str, Any]) -> "StudyFile":
        with locating(path, text):
            _check_settings(settings)
            inputs = [Input.of(*item) for item in settings["inputs"].items()]
            _check_names(list(settings["inputs"]), list(settings["outputs"]))
            derived = Derived(settings.get("derived", {}))
            constraint = None
            if "constraint" in settings:
                constraint = Expression(settings["constraint"], "constraint", condition=True)
                constraint.check_names([*settings["inputs"], *derived.expressions])
            study = cls(path, text, settings, inputs, derived, constraint)
            if _names_observed_file(settings):
                middle = derived.extend({each.name: each.middle() for each in inputs})
                study.settings = with_observed_file(settings, path.parent, study.units, middle)
        return study

    @property
    def observed(self) -> ObservedFile | None:
        """The file of a calibration's measurements, if it has one."""
        observed = self.settings.get("goal", {}).get("observed")
        return observed if isinstance(observed, ObservedFile) else None

    @property
    def digest(self) -> str:
        """Changes with the study file's text, and with the measurements that it names."""
        if self.observed is None:
            return digest(self.text)
        return digest((self.text, self.observed))

    @property
    def title(self) -> str:
        return self.settings.get("title") or self.path.stem

    @property
    def units(self) -> dict[str, str]:
        entries = self.settings["inputs"] | self.settings["outputs"]
        tables = {name: given for name, given in entries.items() if isinstance(given, dict)}
        return {name: given["unit"] for name, given in tables.items() if given.get("unit")}

    def output_size(self, name: str) -> int | None:
        """Return how many numbers an output has, if its rule says so."""
        rule = self.settings["outputs"][name]
        if "shape" in rule:
            return math.prod(rule["shape"])
        is_line = "column" not in rule and ("after" in rule or "pattern" in rule)
        if is_line or "row" in rule or "reduce" in rule:
            return 1
        if "at" in rule and "rows" not in rule:
            return len(rule["at"])
        if "grid" in rule and "rows" not in rule:
            _, _, n_points = rule["grid"]
            return n_points
        return rule.get("length")

    def as_outlined(self, earlier: dict[str, Any]) -> "StudyFile":
        """Return the study with the inputs and outputs that it had at an earlier `outline`."""
        settings = {k: value for k, value in self.settings.items() if k not in SETTINGS_IN_FULL}
        settings |= {key: earlier[key] for key in SETTINGS_IN_FULL if key in earlier}
        return self.of_settings(self.path, "", settings)

    def changes_since(self, earlier: dict[str, Any]) -> list[str]:
        """Name the keys that a model depends on, and that differ from an earlier `outline`."""
        now = outline(self.settings)
        return [key for key in MODEL_KEYS if _essence(now, key) != _essence(earlier, key)]

    def _beside(self, suffix: str) -> Path:
        stem = self.path.stem if self.path.suffix.lower() == ".toml" else self.path.name
        return self.path.with_name(stem + suffix)

    @property
    def journal(self) -> Path:
        return self._beside(".sqlite")

    @property
    def model_file(self) -> Path:
        return self._beside(".cas4dl")

    @property
    def page(self) -> Path:
        return self._beside(".html")

    @property
    def folder(self) -> Path:
        """Holds the runs' folders, and what has been set aside."""
        return self._beside(".runs")

    def open_journal(self) -> Journal:
        """It quotes the study file, so a new one is closed to all who may not read that."""
        if not self.journal.exists():
            move_notes_into_journal(self.journal, self.folder)  # which drops any that are left
            source = self.path.stat().st_mode
            mode = 0o644
            if not source & stat.S_IRGRP:
                mode &= ~stat.S_IRWXG
            if not source & stat.S_IROTH:
                mode &= ~stat.S_IRWXO
            self.journal.touch(mode)
        return Journal(self.journal)

    def note(self, name: str) -> dict[str, Any]:
        return read_note(self.journal, self.folder, name)

    def write_note(self, name: str, note: dict[str, Any]) -> None:
        with closing(self.open_journal()) as journal:
            if journal.is_new:
                journal.bind(self.columns())
            set_note(journal, name, note)

    def new_shelf(self) -> Path:
        """Make a folder for what is set aside."""
        prefix = time.strftime("before-%Y%m%d-%H%M-")
        return Path(tempfile.mkdtemp(prefix=prefix, dir=self.folder))

    def locating(self) -> AbstractContextManager[None]:
        return locating(self.path, self.text)

    def pool_inputs(self) -> dict[str, Any]:
        with self.locating():
            return {each.name: each.for_pool() for each in self.inputs}

    def pool(self) -> Any:
        """Make the candidate points, which imports SciPy and pandas."""
        from ..pools import TightConstraintError, make_pool

        import_extra("pandas", "command")
        size = POOL_SIZE if self.settings["runs"] <= POOL_SIZE // 2 else LARGE_POOL_SIZE
        inputs = self.pool_inputs()
        domain = self.domain()
        seed = self.settings.get("seed", 0)
        with self.locating():
            related = read_correlation(self.settings, inputs)
            try:
                return make_pool(
                    inputs, size, constraint=domain, correlation=related, random_state=seed
                )
            except TightConstraintError as error:
                advice = (
                    "Loosen it, or narrow the inputs. If inputs must sum to a total, compute the "
                    "last under [derived], and let the constraint keep it at or above 0."
                )
                raise ValueError(f"constraint: {error.finding} {advice}") from None

    def columns(self) -> Columns:
        """Describe the pool without making it, which would import SciPy and pandas."""
        names = [each.name for each in self.inputs]
        kinds = [each.kind for each in self.inputs]
        levels = [
            sorted(i.words) if i.words and i.kind == "category" else None for i in self.inputs
        ]
        return Columns(names, kinds, levels, "pandas")

    def by_name(self, points: Array) -> dict[str, Array]:
        """Return encoded points as a typed column for each input."""
        return dict(zip(self.settings["inputs"], self.columns().typed(points), strict=True))

    def allows(self, values: Any) -> Array:
        """Say which points meet the constraint. ``values`` has a column for each input."""
        shape = np.shape(values[self.inputs[0].name])
        if self.constraint is None:
            return np.ones(shape, dtype=bool)
        return np.full(shape, self.constraint(self.derived.extend(values)))

    def beyond(self, values: dict[str, Array]) -> dict[str, Array]:
        """Say, for each reason, which points lie outside the pool."""
        numeric = [each for each in self.inputs if not each.words]
        reasons = {f"its {each.name}": ~each.covers(values[each.name]) for each in numeric}
        inputs = {each.name: values[each.name] for each in self.inputs}
        return reasons | {"the constraint": ~self.allows(inputs)}

    def domain(self) -> Callable[[Any], Array] | None:
        """Return the constraint for a pool or a goal, which must hold after rounding too."""
        if self.constraint is None:
            return None
        oracle = self.oracle()
        columns = self.columns()

        def is_inside(X: Any) -> Array:
            points = columns.encode(X)
            inside = self.allows(self.by_name(points))
            inside[inside] = self.allows(self.by_name(oracle.as_run(points[inside], columns)))
            return inside

        return is_inside

    def goal(self, outputs: Outputs | None = None) -> Any:
        """Make the goal, checked against the outputs too if a run has shown them."""
        if "goal" not in self.settings:
            return None
        inputs = self.pool_inputs()
        domain = self.domain()
        with self.locating():
            return make_goal(self.settings, inputs, self.columns(), outputs, domain)

    def check_device(self) -> None:
        """Try the device now, and not after the first runs. Only that needs torch."""
        device = self.settings.get("device", "auto")
        if device not in ("auto", "cpu"):
            from .._core.devices import resolve_device

            with self.locating():
                resolve_device(device)

    def oracle(self, on_change: str = "raise") -> CommandOracle:
        """Paths in the file start from the file's own folder."""
        given = self.settings
        folder = self.folder.absolute()
        with chdir(self.path.parent), self.locating():
            oracle = CommandOracle(
                given["command"],
                given.get("template"),
                given["outputs"],
                folder=folder,
                n_jobs=given.get("jobs"),
                on_change=on_change,
                **{key: given[key] for key in ORACLE_KEYS if key in given},
            )
            oracle.case(self.columns())
            _check_inputs(self.inputs)
            self._try_values(oracle)
            if "correlation" in given:
                read_correlation(given, self.pool_inputs())
        return oracle

    def _try_values(self, oracle: CommandOracle) -> None:
        """Refuse a format that leaves an input one value, or a constraint that cannot be worked."""
        columns = self.columns()
        shares = (np.arange(TRIED_VALUES) + 0.5) / TRIED_VALUES
        values = {each.name: each.quantile(shares) for each in self.inputs}
        if self.constraint is not None:
            levels = {each.name: each.words for each in self.inputs if each.words}
            self.constraint.check_levels(self.derived.check_levels(levels))
        self.allows(values)
        points = columns.encode(np.array(list(values.values()), dtype=object).T)
        is_lost = (np.ptp(oracle.as_run(points, columns), 0) == 0) & (np.ptp(points, 0) > 0)
        if is_lost.any():
            name = self.inputs[is_lost.argmax()].name
            raise ValueError(
                f"inputs.{name}: its placeholder's format rounds all its values to one."
            )

    def refuse_to_overwrite(self, output: Path, *others: str) -> None:
        own_files = [self.path, self.journal, self.model_file]
        if self.observed is not None:
            own_files.append(self.observed.path)
        for kept in *own_files, *map(Path, others):
            if output.exists() and kept.exists() and output.samefile(kept):
                raise ValueError(f"--output would overwrite {kept}. Choose another name.")


def _names_observed_file(settings: dict[str, Any]) -> bool:
    goal = settings.get("goal", {})
    is_calibration = str(goal.get("kind")).lower() == "calibration"
    return is_calibration and isinstance(goal.get("observed"), str)


def _essence(settings: dict[str, Any], key: str) -> str:
    """Return a setting as text, in which NaN equals itself. Units are only labels."""
    if key == "inputs":
        return repr([replace(Input.of(*item), unit=None) for item in settings[key].items()])
    if key == "outputs":
        rules = settings[key].items()
        return repr({name: {"unit": 0} | rule | {"unit": 0} for name, rule in rules})
    return repr(settings.get(key))


def _check_inputs(inputs: list[Input]) -> None:
    """Refuse what no pool can hold, without making one."""
    far_tails = np.array([1 / LARGE_POOL_SIZE, 1 - 1 / LARGE_POOL_SIZE])
    for each in inputs:
        if each.words and len(each.words) > MAX_LEVELS:
            raise ValueError(
                f"inputs.{each.name}: has {len(each.words)} levels, and a category may have "
                f"{MAX_LEVELS}. Group them, or describe them by numbers."
            )
        with np.errstate(all="ignore"):
            if each.levels is None and not np.isfinite(each.quantile(far_tails)).all():
                raise ValueError(f"inputs.{each.name}: its values overflow. Narrow its range.")


def _check_settings(settings: dict[str, Any]) -> None:
    check_table(settings, KEYS)
    for table in "inputs", "outputs":
        for key, value in settings.get(table, {}).items():
            is_entry = isinstance(value, dict) or (table == "inputs" and isinstance(value, list))
            if key in KEYS and key not in settings and not is_entry:
                raise ValueError(f"{table}.{key}: move this setting above the first [table].")
    for key in settings.get("slurm", {}):
        if key in KEYS and key != "constraint":  # which is an option of sbatch too
            raise ValueError(f"slurm.{key}: move this setting above the first [table].")
    if "constraint" in settings.get("derived", {}):
        raise ValueError("derived.constraint: move this setting above the first [table].")
    for key in REQUIRED:
        if key not in settings or settings[key] == {}:
            raise ValueError(f"`{key}` is missing; a study needs {', '.join(REQUIRED)}.")
    for name, rule in settings["outputs"].items():
        if not isinstance(rule, dict):
            raise ValueError(f'outputs.{name}: give a table such as {{ after = "gain =" }}.')
        if not isinstance(rule.get("unit", ""), str):
            raise ValueError(f'outputs.{name}.unit: must be text in quotes, such as "mm" or "1".')
    for key, least in ("runs", 2), ("jobs", 1), ("retries", 0), ("seed", 0):
        check_count(settings.get(key, least), key, least)
    if settings["runs"] > MAX_RUNS:
        raise ValueError(f"runs must be at most {MAX_RUNS:,}.")
    for key in "timeout", "output_limit", "target_error":
        check_positive(settings.get(key, 1), key)
    check_option(settings.get("error", "l2"), "error", ("l2", "spread", "relative"))
    check_option(settings.get("on_fill_value", "fail"), "on_fill_value", ("fail", "train"))


def _check_names(inputs: list[str], outputs: list[str]) -> None:
    """They become the columns of one CSV."""
    taken = {FLAG, *(f"{name}_std" for name in outputs)}
    for table, names in ("inputs", inputs), ("outputs", outputs):
        for name in names:
            if name in taken or not name.strip():
                raise ValueError(f"{table}.{name}: this name is empty or taken; choose another.")
            taken.add(name)
