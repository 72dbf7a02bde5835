"""A study file, and the files that are kept beside it."""

import json
from contextlib import AbstractContextManager, chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._core.validation import check_count, check_option, check_positive, import_extra
from ..oracles import CommandOracle
from ..tables import Columns, Outputs
from ._goal import make_goal
from ._inputs import Input
from ._toml import check_table, locating, parse, read_text

KEYS: dict[str, Any] = {
    "command": None,
    "template": str,
    "delimiters": list,
    "runs": int,
    "jobs": int,
    "timeout": float,
    "retries": int,
    "keep": bool,
    "output_limit": float,
    "error": str,
    "target_error": float,
    "seed": int,
    "inputs": dict,
    "outputs": dict,
    "goal": dict,
}
REQUIRED = ("command", "runs", "inputs", "outputs")
ORACLE_KEYS = ("delimiters", "timeout", "retries", "keep", "output_limit")
FLAG = "outside_pool"
MAX_RUNS = 100_000


@dataclass
class Study:
    path: Path
    text: str
    settings: dict[str, Any]
    inputs: list[Input]

    @classmethod
    def read(cls, path: Path) -> "Study":
        return cls.of_text(path, read_text(path))

    @classmethod
    def of_text(cls, path: Path, text: str) -> "Study":
        settings = parse(text, path)
        with locating(path, text):
            _check_settings(settings)
            inputs = [Input.of(*item) for item in settings["inputs"].items()]
            _check_names(list(settings["inputs"]), list(settings["outputs"]))
        return cls(path, text, settings, inputs)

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
        """Holds the runs' folders, and the notes of `run` for the other commands."""
        return self._beside(".runs")

    def note(self, name: str) -> dict[str, Any]:
        try:
            return json.loads((self.folder / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return {}

    def locating(self) -> AbstractContextManager[None]:
        return locating(self.path, self.text)

    def pool_inputs(self) -> dict[str, Any]:
        with self.locating():
            return {each.name: each.for_pool() for each in self.inputs}

    def columns(self) -> Columns:
        from ..pools import Domain

        import_extra("pandas", "command")
        inputs = self.pool_inputs()
        with self.locating():
            return Domain(inputs).columns

    def goal(self, outputs: Outputs | None = None) -> Any:
        """Make the goal, checked against the outputs too if a run has shown them."""
        if "goal" not in self.settings:
            return None
        inputs, columns = self.pool_inputs(), self.columns()
        with self.locating():
            return make_goal(self.settings, inputs, columns, outputs)

    def oracle(self, on_change: str = "raise") -> CommandOracle:
        """Paths in the file start from the file's own folder."""
        given, folder, columns = self.settings, self.folder.absolute(), self.columns()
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
            oracle.case(columns)
        return oracle

    def refuse_to_overwrite(self, output: Path, *others: str) -> None:
        for kept in self.path, self.journal, self.model_file, *map(Path, others):
            if output.exists() and kept.exists() and output.samefile(kept):
                raise ValueError(f"--output would overwrite {kept}. Choose another name.")


def _check_settings(settings: dict[str, Any]) -> None:
    check_table(settings, KEYS)
    for table in "inputs", "outputs":
        for key, value in settings.get(table, {}).items():
            is_entry = isinstance(value, dict) or (table == "inputs" and isinstance(value, list))
            if key in KEYS and key not in settings and not is_entry:
                raise ValueError(f"{table}.{key}: move this setting above the first [table].")
    for key in REQUIRED:
        if key not in settings or settings[key] == {}:
            raise ValueError(f"`{key}` is missing; a study needs {', '.join(REQUIRED)}.")
    for key, least in ("runs", 2), ("jobs", 1), ("retries", 0), ("seed", 0):
        check_count(settings.get(key, least), key, least)
    if settings["runs"] > MAX_RUNS:
        raise ValueError(f"runs must be at most {MAX_RUNS:,}.")
    for key in "timeout", "output_limit", "target_error":
        check_positive(settings.get(key, 1), key)
    check_option(settings.get("error", "l2"), "error", ("l2", "spread", "relative"))


def _check_names(inputs: list[str], outputs: list[str]) -> None:
    """They become the columns of one CSV."""
    taken = {FLAG, *(f"{name}_std" for name in outputs)}
    for table, names in ("inputs", inputs), ("outputs", outputs):
        for name in names:
            if name in taken or not name.strip():
                raise ValueError(f"{table}.{name}: this name is empty or taken; choose another.")
            taken.add(name)
