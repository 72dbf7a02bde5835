"""A line's cells, and the names in a header."""

import csv
import re
import unicodedata
from collections.abc import Sequence

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
COMMENT_MARK = re.compile(r"\s*(?:[#%!]+|//)")
SUPERSCRIPT = re.compile(r"\u207b?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
POWER_OF_A_SYMBOL = re.compile(r"(?<=[^\W\d])(?:\^|\*\*)(?:[({](-?\d+)[)}]|(-?\d+))")
PRODUCT_OF_SYMBOLS = re.compile(r" ?[*\u00b7\u22c5] ?(?=[^\W\d])")
# The other spellings of each unit of time. They count in any letter case, and a symbol in its own.
TIME_UNITS = {
    "ms": "msecs?|milliseconds?",
    "s": "secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "hrs?|hours?",
    "d": "days?",
    "wk": "wks?|weeks?",
    "y": "yrs?|years?",
}
SPELLED_TIME = re.compile(
    "|".join(
        rf"(?<![^\W\d])(?P<{symbol}>{spellings})(?![^\W\d])"
        for symbol, spellings in TIME_UNITS.items()
    ),
    re.IGNORECASE,
)


def plain(text: str) -> str:
    """Drop the differences that nobody sees."""
    return " ".join(unicodedata.normalize("NFC", text).translate(INVISIBLE).split())


def loose(text: str) -> str:
    """Also drop letter case, underscores and a spreadsheet's leading apostrophe."""
    return plain(text.replace("_", " ")).casefold().removeprefix("'")


def plain_unit(text: str) -> str:
    """Give one form to the spellings of a unit, such as m³/day and m^3/d."""
    return SPELLED_TIME.sub(lambda time: str(time.lastgroup), _plain_symbols(text))


def _plain_symbols(text: str) -> str:
    """Spell m², m^2, m**2 and m2 alike. Letter case stays, as it tells mW from MW."""
    text = plain(text).replace("\u00ba", "\u00b0")  # keyboards offer º for a degree
    text = SUPERSCRIPT.sub(r"^\g<0>", text)  # or 10³ would become 103
    # The compatibility form lowers superscripts, and has one letter for micro and one for ohm.
    text = unicodedata.normalize("NFKC", text)
    text = text.replace("\u2212", "-").replace("\u03bc", "u")
    text = POWER_OF_A_SYMBOL.sub(r"\1\2", text)
    text = PRODUCT_OF_SYMBOLS.sub(" ", text)
    return re.sub(" ?/ ?", "/", text)


def _loose_with_unit(name: str) -> str:
    name = re.sub(r"[(\[].*", lambda bracket: _plain_symbols(bracket[0]), name)
    # A round bracket right behind a word may hold a name, as in v(sec).
    return loose(re.sub(r"(?:\s\(|\[).*", lambda unit: plain_unit(unit[0]), name))


def find_columns(header: Sequence[str], name: str) -> list[int]:
    """Return the positions of exactly this name; if there are none, those of its loose form."""
    for form in plain, loose, _loose_with_unit:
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
