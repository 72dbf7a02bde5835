"""Numbers typed with either decimal mark. Only the whole file can tell what 1,234 means."""

import math
import re
from array import array

import numpy as np

from .._core.typing import Array

SURE, POINT, COMMA = 0, ord("."), ord(",")
EITHER = re.compile(r"[-+]?(?!0)\d{1,3}([.,])\d{3}")
PLAIN = re.compile(r"[-+]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eEdD][-+]?\d+)?")
GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[.,' ])(?:\d{2,3}(?P=group))*\d{3}"
    r"(?:(?!(?P=group))(?P<mark>[.,])\d*)?"
)
TYPOGRAPHY = str.maketrans("\u2212\u2013\uff0d\uff0e\u2019\u00a0\u2009\u202f", "---.'   ")
ACCOUNTANTS_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


class Numbers:
    """One column. What could be either is held as a decimal until `settle`."""

    def __init__(self, marks: set[str]) -> None:
        self.marks = marks  # those that the file's numbers have shown to be decimal marks
        self.values, self.doubts = array("d"), array("B")

    def read(self, cell: str) -> tuple[float, int]:
        if len(cell) > len("-123.456") and "." in self.marks and "_" not in cell:
            try:  # the common case, much quicker than the patterns
                if math.isfinite(value := float(cell)):
                    return value, SURE
            except ValueError:
                pass
        text = cell.translate(TYPOGRAPHY).strip().removeprefix("'")
        if negative := ACCOUNTANTS_NEGATIVE.fullmatch(text):
            text = f"-{negative[1] or negative[2]}"
        if either := EITHER.fullmatch(text):
            return float(text.replace(",", ".")), ord(either[1])
        if plain := PLAIN.fullmatch(text):
            mark = plain[1] or plain[2]
        elif grouped := GROUPED.fullmatch(text):
            mark = grouped["mark"] or {".": ",", ",": "."}.get(grouped["group"])
            text = text.replace(grouped["group"], "")
        else:
            raise ValueError(f"{cell!r:.40} is no plain number" if text else "it is empty")
        if not math.isfinite(value := float(text.replace(",", ".").lower().replace("d", "e"))):
            raise ValueError(f"{cell!r:.40} is too large")
        if mark:
            self.marks.add(mark)
        return value, SURE

    def settle(
        self, decimal: str | None, usual: str, limits: tuple[float, float]
    ) -> tuple[Array, Array]:
        """Return the values, and which of them remain ambiguous.

        ``decimal`` is the user's word, and ``usual`` the mark that goes with the file's separator.
        """
        values, doubts = np.array(self.values), np.array(self.doubts)
        shown = decimal or (next(iter(self.marks)) if len(self.marks) == 1 else None)
        mark = shown or (None if self.marks else usual)
        is_decimal = doubts == ord(mark or "?")
        is_thousands = (doubts != SURE) & ~is_decimal
        thousands = np.round(values * 1000)
        chosen = np.where(is_thousands, thousands, values)
        if decimal:
            return chosen, np.zeros(len(values), dtype=bool)

        def inside(x: Array) -> Array:
            return (limits[0] <= x) & (x <= limits[1])

        other_fits_better = inside(np.where(is_thousands, values, thousands)) & ~inside(chosen)
        if shown:
            return chosen, is_thousands & other_fits_better
        return chosen, is_thousands | (is_decimal & other_fits_better)
