"""Placeholders such as ``{{load:10.4e}}`` in a text, and the values that they come to hold."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.typing import Array

# Between delimiters, anything else is the deck's own, such as C's {{1, 2}, {3, 4}}.
LOOKS_LIKE_A_NAME = r"[^\W\d][\w.\-]*"
MAX_NUMBER = 20  # characters; CalculiX, for one, reads no more and says nothing


def shortened(value: float) -> float:
    """Round to the most digits that fit in `MAX_NUMBER` characters: 13 at the least."""
    rounded, digits = value, 16
    while math.isfinite(value) and (len(format(rounded)) > MAX_NUMBER or math.isinf(rounded)):
        rounded = float(f"{value:.{digits}g}")
        digits -= 1
    return rounded


def may_be_long(values: Array) -> Array:
    """Mark the numbers that are written with leading zeros or an exponent. All others fit."""
    return (np.abs(values) < 0.1) | (np.abs(values) >= 1e16)


@dataclass(frozen=True)
class Placeholder:
    name: str
    spec: str
    place: str

    @property
    def sets_digits(self) -> bool:
        """Whether its format has a precision or a type, and not just a width."""
        return "." in self.spec or self.spec[-1:].isalpha()

    def text(self, value: Any) -> str:
        if isinstance(value, bool) and not self.spec:
            return str(value).lower()
        if isinstance(value, float) and not self.sets_digits:
            value = shortened(value)
        try:
            return format(value, self.spec)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{self.place}: cannot write {self.name} = {value!r} in the format {self.spec!r} "
                f"({error}). Use one such as 10.4e, .3f, 5d or 8s."
            ) from None

    def held(self, value: Any) -> Any:
        """Return the value that a solver reads back from the text."""
        if isinstance(value, float) and not self.spec:
            return shortened(value)
        text = self.text(value)
        if isinstance(value, str):
            if value not in text:
                raise ValueError(f"{self.place}: the format {self.spec!r} cuts {value!r} short.")
            return value
        if not self.spec:
            return value
        try:
            number = float(text)
        except ValueError:
            raise ValueError(
                f"{self.place}: the format {self.spec!r} gives {text!r}, which is no plain number."
            ) from None
        return value if number == value else type(value)(number)


class Syntax:
    """Finds and fills the placeholders for these inputs."""

    def __init__(self, delimiters: Sequence[str], names: Sequence[str]) -> None:
        self.opening, self.closing = delimiters
        opening, closing = map(re.escape, delimiters)
        known = [re.escape(name) for name in sorted(names, key=len, reverse=True)]
        name = "|".join([*known, LOOKS_LIKE_A_NAME])
        self.pattern = re.compile(
            rf"{opening}[ \t]*({name})[ \t]*(?::([^\r\n]{{0,40}}?))?[ \t]*{closing}"
        )
        self.enclosed = re.compile(rf"{opening}((?:(?!{opening}).){{1,200}}?){closing}")
        self.mention = re.compile(rf"(?<![^\W\d])(?:{'|'.join(known) or '(?!)'})(?!\w)")

    def spelled(self, name: str, spec: str) -> str:
        return f"{self.opening}{name}:{spec}{self.closing}"

    def arithmetic(self, text: str) -> Iterator[tuple[int, str]]:
        """Yield the line and the text of each sum on an input, where a placeholder should be."""
        rest = self.pattern.sub("\0", text) if self.opening in text else ""
        for match in self.enclosed.finditer(rest):
            is_list = re.search("[,;]", re.sub(r"\(.*\)", "", match[1]))
            is_nested = "\0" in match[1] or re.search("[{}]", match[1])
            if self.mention.search(match[1]) and not (is_list or is_nested):
                yield rest.count("\n", 0, match.start()) + 1, match[0]

    def find(self, text: str, source: str, count_lines: bool = True) -> Iterator[Placeholder]:
        for line, found in self.arithmetic(text):
            place = f"{source}, line {line}" if count_lines else source
            raise ValueError(
                f"{place}: {found} is no placeholder, and would stay as it is. Give the "
                'arithmetic a name under [derived], as in half = "width / 2", and use that name.'
            )
        line, counted = 1, 0
        for match in self.pattern.finditer(text):
            line, counted = line + text.count("\n", counted, match.start()), match.start()
            place = f"{source}, line {line}" if count_lines else source
            yield Placeholder(match[1], match[2] or "", place)

    def fill(self, text: str, values: Mapping[str, Any]) -> str:
        """In one pass, so that a value that looks like a placeholder stays as it is."""
        return self.pattern.sub(
            lambda m: Placeholder(m[1], m[2] or "", "").text(values[m[1]]), text
        )


def as_held(value: Any, placeholders: Sequence[Placeholder]) -> Any:
    """Round until each of an input's placeholders holds the same value."""
    for _ in range(len(placeholders) + 1):
        before = value
        for placeholder in placeholders:
            value = placeholder.held(value)
        if value == before:
            break
    return value
