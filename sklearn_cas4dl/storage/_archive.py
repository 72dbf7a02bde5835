"""The model file: a zip archive of JSON documents and one block of array data."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import __version__
from .._core.files import replacing
from ._schema import UnknownName

FORMAT = "sklearn_cas4dl.model"
FORMAT_VERSION = 2
HEADER, ARRAYS = "model.json", "arrays.bin"
# A member may unpack to its allowance plus so many times the size of the file.
MOST_EXPANSION = 16
TEXT_ALLOWANCE, ARRAY_ALLOWANCE = 4 * 2**20, 64 * 2**20


class ModelFileError(ValueError):
    """The file is damaged, is no saved model, or cannot be loaded safely."""


def write_archive(
    path: str | os.PathLike[str], documents: dict[str, Any], arrays: bytearray
) -> None:
    texts = {name: json.dumps(item, allow_nan=False).encode() for name, item in documents.items()}
    checksums = {name: _checksum(data) for name, data in (texts | {ARRAYS: arrays}).items()}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, json.dumps(header | {"sha256": checksums}))
        for name, text in texts.items():
            within_limit = len(text) <= TEXT_ALLOWANCE + MOST_EXPANSION * len(arrays)
            archive.writestr(name, text, zipfile.ZIP_DEFLATED if within_limit else None)
        archive.writestr(ARRAYS, arrays)


def _checksum(data: bytes | bytearray) -> str:
    return hashlib.sha256(data).hexdigest()


class Archive:
    """An open model file, of a version that this release reads."""

    def __init__(self, members: zipfile.ZipFile, size: int, path: object) -> None:
        self._members, self._size, self._path = members, size, path
        self.header = json.loads(self._unpack(HEADER))
        self.version = self.header["version"]
        if self.header["format"] != FORMAT or type(self.version) is not int or self.version < 1:
            raise ValueError(f"format {self.header['format']!r:.40}, version {self.version!r:.40}")
        if self.version > FORMAT_VERSION:
            raise ModelFileError(
                f"{path} has model format {self.version}, newer than this release's "
                f"{FORMAT_VERSION}. Upgrade sklearn_cas4dl."
            )

    def document(self, name: str) -> Any:
        return json.loads(self.read(name))

    def read(self, name: str) -> bytes:
        data = self._unpack(name)
        if self.version > 1 and _checksum(data) != self.header["sha256"][name]:
            raise ValueError(f"{name} has changed since it was written")
        return data

    def _unpack(self, name: str) -> bytes:
        info = self._members.getinfo(name)
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is neither stored nor deflated")
        allowance = ARRAY_ALLOWANCE if name == ARRAYS else TEXT_ALLOWANCE
        if info.file_size > (limit := allowance + MOST_EXPANSION * self._size):
            raise ModelFileError(
                f"{self._path} is damaged, or was packed again: its {name} would unpack to "
                f"{info.file_size:,} bytes, and a file of its size may hold {limit:,}. Restore a "
                "copy as sklearn_cas4dl.save wrote it."
            )
        with self._members.open(info) as member:
            return member.read(info.file_size + 1)  # without a count, zipfile trusts the stream


@contextmanager
def open_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Whatever goes wrong in reading the content becomes a `ModelFileError`."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                yield Archive(members, os.fstat(file.fileno()).st_size, path)
        except (ModelFileError, MemoryError, ImportError):
            raise
        except UnknownName as error:
            raise ModelFileError(
                f"{path} holds {error!s:.80}, which this release does not know. Upgrade "
                "sklearn_cas4dl if a later release wrote it; otherwise it is damaged."
            ) from error
        except Exception as error:  # damage can surface as nearly any exception
            raise ModelFileError(
                f"{path} is damaged, or was not written by sklearn_cas4dl.save ({error!r:.300}). "
                "Restore a copy, or fit again from the study's journal."
            ) from error
