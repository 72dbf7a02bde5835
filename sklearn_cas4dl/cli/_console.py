"""Printing users' text so that it stays text, on a terminal and in a spreadsheet."""

import re
from collections.abc import Iterable
from typing import TextIO

FORMULA_STARTS = ("=", "+", "-", "@")
SIGNED_NUMBER = re.compile(r" *[-+][0-9.,]*(?:[0-9][eEdD][-+]?[0-9]+)?%? *")
SHOWN_RANGES = 12


def say(line: str = "", file: TextIO | None = None) -> None:
    """Print one line. A control character, which a terminal would obey, becomes a space."""
    print("".join(c if c.isprintable() or c == "\t" else " " for c in line), file=file)


def duration(seconds: float) -> str:
    for unit, length in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def ranges(numbers: Iterable[int], noun: str = "run") -> str:
    """Write increasing numbers as ``runs 1-4, 7``."""
    spans: list[list[int]] = []
    for number in numbers:
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    texts = [f"{first}-{last}" if first < last else str(first) for first, last in spans]
    plural = "s" if spans[0][0] < spans[-1][1] else ""
    more = " and more" if len(texts) > SHOWN_RANGES else ""
    return f"{noun}{plural} {', '.join(texts[:SHOWN_RANGES])}{more}"


def guarded(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would take as code."""
    is_formula = text.lstrip().startswith(FORMULA_STARTS) and not SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula or text.startswith(("\t", "\r")) else text


def csv_text(text: str) -> str:
    """Guard the text, and quote it as CSV needs. A reader would skip a leading space."""
    text = guarded(text)
    if text.startswith(" ") or any(mark in text for mark in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def csv_cell(value: object) -> str:
    if isinstance(value, str):
        return csv_text(value)
    return "" if value is None or value != value else str(value).lower()


def csv_line(values: Iterable[object]) -> str:
    return ",".join(map(csv_cell, values)) + "\n"
