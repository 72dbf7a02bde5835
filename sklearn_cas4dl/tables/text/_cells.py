"""A line's cells, and the names in a header."""

import csv
import re
import unicodedata
from collections.abc import Sequence

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
COMMENT_MARK = re.compile(r"\s*(?:[#%!]+|//)")


def plain(text: str) -> str:
    """Drop the differences that nobody sees."""
    return " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())


def loose(text: str) -> str:
    """Also drop letter case, underscores and a spreadsheet's leading apostrophe."""
    return plain(text.replace("_", " ")).casefold().removeprefix("'")


def find_columns(header: Sequence[str], name: str) -> list[int]:
    """Return the positions of exactly this name; if there are none, those of its loose form."""
    for form in plain, loose:
        if found := [k for k, cell in enumerate(header) if form(cell) == form(name)]:
            return found
    return []


def uncommented(line: str) -> str:
    mark = COMMENT_MARK.match(line)
    return line[mark.end() :] if mark else line


def split_cells(line: str, separator: str) -> list[str]:
    """Split as CSV does, and trim the cells. A space stands for any run of white space."""
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line.rstrip("\n")
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"a line is no row of a table ({error})") from None
    return [cell.strip() for cell in row]
