"""The files in a run's folder: the logs, the record of the run, and the solver's results."""

import json
import os
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from ..._core.files import replacing
from ...tables.text import decode, is_number, to_number

FOLDER_PREFIX = "cas4dl-run-"
LOGS = {"stdout": "cas4dl-stdout.txt", "stderr": "cas4dl-stderr.txt"}
RECORD = "cas4dl-run.json"
BLANK_RECEIPT = "cas4dl-receipt"
JOB_FILES = (
    *("cas4dl-job.sh", "cas4dl-steps.sh"),
    *("cas4dl-started.txt", "cas4dl-ended.txt", "cas4dl-slurm.txt"),
)
OWN_FILES = {RECORD, BLANK_RECEIPT, *LOGS.values(), *JOB_FILES}
UNFINISHED = "the run was interrupted"
# 0.15 is one number, and 1.2.10 is three.
NUMBER_IN_A_NAME = re.compile(r"((?<![\d.])\d+(?:\.\d+)?(?:e[-+]\d+)?(?!\.?\d)|\d+)")
# Without its mark, UTF-16 of a few characters is not recognized, and every other one comes out as
# a zero byte. 1.5 would then be read as 1.
UNMARKED_UTF16 = re.compile(r"(?:[^\0]\0)+|(?:\0[^\0])+")


@dataclass
class RunRecord:
    """What is needed to read a run's folder again."""

    inputs: dict[str, Any]
    simulator: str | None  # a digest of what was run; None for a trial, which no study may use
    started: int  # in nanoseconds, by the file system's clock
    trouble: str | None = UNFINISHED
    anywhere: str | None = None  # a digest like `simulator` that a moved folder leaves as it is

    @property
    def is_unfinished(self) -> bool:
        return self.trouble == UNFINISHED

    def write(self, folder: Path) -> None:
        with replacing(folder / RECORD) as file:
            file.write(json.dumps(asdict(self), default=str).encode())

    @classmethod
    def read(cls, folder: Path) -> "RunRecord | None":
        """Return None for a folder that has no record, as an older study's."""
        try:
            return cls(**json.loads((folder / RECORD).read_bytes()))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError):
            return cls({}, None, 0)


def inside_the_run(name: str, key: str = "file") -> str:
    path = PureWindowsPath(name)  # which knows both kinds of slash
    if path.anchor or ".." in path.parts or not path.parts or "\0" in name:
        raise ValueError(f"{key} must lie inside the run's folder; got {name!r}")
    return path.as_posix()


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def natural_order(name: str) -> list[list[Any]]:
    """Numbers in a path count by their value: 9 before 10, and 0.15 before 0.2."""
    keys = []
    for part in name.split("/"):
        pieces = ["", part, ""] if is_number(part) else NUMBER_IN_A_NAME.split(part)
        keys.append([to_number(piece) if k % 2 else piece for k, piece in enumerate(pieces)])
    return keys


class RunFiles:
    """Finds and decodes the results of a run. A ValueError's message is a clause."""

    def __init__(
        self,
        folder: Path,
        max_bytes: float,
        is_copy: Callable[[str], bool],
        left_out: Collection[str] = (),
    ) -> None:
        self.folder = folder
        self.max_bytes = max_bytes
        self.is_copy = is_copy
        #: The files that an archive lacks.
        self.left_out = left_out
        #: Whether one of those was asked for.
        self.was_short = False
        self._texts: dict[str, str] = {}

    def written(self) -> set[str]:
        """Return the names of all the files that the solver wrote."""
        return set(self._written_among(self.folder.rglob("*")))

    def _written_among(self, paths: Iterable[Path]) -> list[str]:
        names = {path.relative_to(self.folder).as_posix() for path in paths if path.is_file()}
        return [name for name in names - OWN_FILES if not self.is_copy(name)]

    def matching(self, name: str) -> list[str]:
        """Return the names in natural order. A pattern takes only what the solver wrote."""
        if os.path.isfile(self.folder / LOGS.get(name, name)):
            return [name]
        written = self._written_among(self.folder.glob(name) if is_pattern(name) else ())
        return sorted(sorted(written), key=natural_order)

    def text(self, name: str) -> str:
        if name in self.left_out:
            self.was_short = True
            raise ValueError("the file was not kept")
        if name not in self._texts:
            path = self.folder / LOGS.get(name, name)
            try:
                if path.stat().st_size > self.max_bytes:
                    raise ValueError(f"it is over the output_limit of {self.max_bytes / 1e6:g} MB")
                text = decode(path.read_bytes())
            except OSError as error:
                raise ValueError(error.strerror) from None
            if UNMARKED_UTF16.fullmatch(text):
                raise ValueError(
                    "it seems to be UTF-16 with no byte-order mark. Have the solver write that "
                    "mark, or UTF-8"
                )
            self._texts[name] = text
        return self._texts[name]
