"""The folder that each run gets a copy of."""

import codecs
import hashlib
import os
import re
import shutil
import stat
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatch, fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ...tables.text import encoding_of
from ._placeholders import Placeholder, Syntax

MAX_FILES = 10_000
MAX_DEPTH = 32
# A larger file is copied without a search for placeholders.
MAX_DECK_BYTES = 2**28
LITTER = (".git", "__pycache__", ".DS_Store", "Thumbs.db", ".*.sw?", "*~", ".#*", "#*#")
LONG_NUMBER = re.compile(rb"(?<!\d)\d{1,16}\.\d{10,20}(?:e[-+]\d\d\d?)?")

# A listing has each file's size and time of modification, and `FOLDER` for each folder.
Listing = dict[str, tuple[int, int]]
FOLDER = (-1, 0)


class Deck(NamedTuple):
    """A file's text, and the codec that gives exactly its bytes back."""

    text: str
    encoding: str

    @classmethod
    def read(cls, path: Path) -> "Deck | None":
        """Return None for a binary file."""
        data = path.read_bytes()
        encoding = encoding_of(data)
        if b"\0" in data and not encoding.startswith("utf-16"):
            return None
        # The codec "utf-16" reads either order of bytes, but would write this machine's.
        if encoding == "utf-16":
            encoding = "utf-16-be" if data.startswith(codecs.BOM_UTF16_BE) else "utf-16-le"
        try:
            return cls(data.decode(encoding, errors="surrogateescape"), encoding)
        except UnicodeDecodeError:
            return None

    def encode(self, text: str) -> bytes:
        return text.encode(self.encoding, errors="surrogateescape")


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest_of_all(contents: Iterable[bytes]) -> str:
    """Numbers count to ten digits, as an earlier release's decks have more than today's."""
    rounded = (LONG_NUMBER.sub(lambda m: b"%.10g" % float(m[0]), each) for each in contents)
    return "".join(hashlib.sha256(content).hexdigest() for content in rounded)


def _link(source: Path, link: Path) -> None:
    try:
        link.symlink_to(source)
    except OSError:  # Windows grants symbolic links to few
        link.hardlink_to(source)


class Template:
    """The folder as it was when read. Old copies of the ``results`` files are no part of it."""

    def __init__(
        self, folder: Path | None, syntax: Syntax, results: Collection[str], link: Sequence[str]
    ) -> None:
        self.folder = folder or Path()
        self.syntax = syntax
        self.results = results
        self.is_empty = folder is None
        self.listing = self._list()
        self.decks = self._find_decks()
        self.linked = {name for pattern in link for name in self._to_link(pattern)}
        self.digests = self._digests(self.listing)

    def _find_decks(self) -> dict[str, Deck]:
        """Return the text files that hold a placeholder, or arithmetic in place of one."""
        decks = {}
        for name in self._files(self.listing):
            size, _ = self.listing[name]
            if size > MAX_DECK_BYTES:
                continue
            deck = Deck.read(self.folder / name)
            if deck is None:
                continue
            if self.syntax.pattern.search(deck.text) or any(self.syntax.arithmetic(deck.text)):
                decks[name] = deck
        return decks

    def _to_link(self, pattern: str) -> list[str]:
        """A pattern that matches a folder takes all the files in it."""
        names = [
            name
            for name in self._files(self.listing)
            if any(fnmatchcase(str(path), pattern) for path in (name, *PurePosixPath(name).parents))
        ]
        if not names:
            raise ValueError(f"link: no file of the template matches {pattern!r}.")
        decks = [name for name in names if name in self.decks]
        if decks:
            raise ValueError(f"link: {decks[0]} holds placeholders, so it must be copied.")
        return names

    def placeholders(self) -> Iterator[Placeholder]:
        for name, deck in self.decks.items():
            yield from self.syntax.find(deck.text, f"{self.folder.name}/{name}")

    def sources(self) -> list[Path]:
        """Return all that a user must be let into, to read the whole template."""
        if self.is_empty:
            return []
        return [*self.folder.parents, self.folder, *(self.folder / name for name in self.listing)]

    def is_unchanged(self) -> bool:
        listing = self._list()
        return listing == self.listing or self._digests(listing) == self.digests

    def filled(self, values: Mapping[str, Any]) -> dict[str, str]:
        return {name: self.syntax.fill(deck.text, values) for name, deck in self.decks.items()}

    def _encoded(self, values: Mapping[str, Any]) -> dict[str, bytes]:
        return {name: self.decks[name].encode(text) for name, text in self.filled(values).items()}

    def digest_filled(self, values: Mapping[str, Any]) -> str:
        return _digest_of_all(self._encoded(values).values())

    def digest_copy(self, copy: Path) -> str | None:
        """It equals `digest_filled` of the values that a run's decks were filled with."""
        try:
            return _digest_of_all((copy / name).read_bytes() for name in self.decks)
        except OSError:
            return None

    def is_copy(self, target: Path, started: int, name: str) -> bool:
        """Whether a file in a run's folder is still as it came from here."""
        if name not in self.listing:
            return False
        modified = (target / name).stat().st_mtime_ns
        _, modified_in_template = self.listing[name]
        return name in self.decks or modified == modified_in_template or modified < started

    def copy_to(self, target: Path, values: Mapping[str, Any]) -> None:
        """Copy what its own links point to, so that no run writes through one by surprise."""
        filled = self._encoded(values)
        for name, entry in self.listing.items():
            source = self.folder / name
            copy = target / name
            if entry == FOLDER:
                copy.mkdir(stat.S_IMODE(source.stat().st_mode) | stat.S_IRWXU)
                continue
            if name in self.linked:
                _link(source, copy)
                continue
            if name in filled:
                copy.write_bytes(filled[name])
            else:
                shutil.copyfile(source, copy)
                _, modified = entry
                os.utime(copy, ns=(modified, modified))
            copy.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)
        # Where the file system ignores letter case, an old result may have got into the listing.
        for name in self.results:
            (target / name).unlink(missing_ok=True)

    def _files(self, listing: Listing) -> list[str]:
        return [name for name, entry in listing.items() if entry != FOLDER]

    def _digests(self, listing: Listing) -> dict[str, str]:
        return {name: digest_of(self.folder / name) for name in self._files(listing)}

    def _list(self) -> Listing:
        listing: Listing = {}
        waiting = [] if self.is_empty else [self.folder]
        while waiting:
            for path in sorted(waiting.pop().iterdir()):
                name = path.relative_to(self.folder).as_posix()
                if name in self.results or any(fnmatch(path.name, kind) for kind in LITTER):
                    continue
                if len(listing) == MAX_FILES or name.count("/") == MAX_DEPTH:
                    raise ValueError(
                        f"The template {self.folder} holds over {MAX_FILES:,} files, or folders "
                        f"{MAX_DEPTH} deep. Keep only what one run needs in it."
                    )
                status = path.stat()
                if stat.S_ISDIR(status.st_mode):
                    listing[name] = FOLDER
                    waiting.append(path)
                elif stat.S_ISREG(status.st_mode):
                    listing[name] = status.st_size, status.st_mtime_ns
        return listing
