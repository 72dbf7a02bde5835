"""A printed table, and how a line compares with its rows, its header and its title."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from math import isclose
from typing import Literal

from ._cells import uncommented
from ._lines import SUMMARY, Line, is_comment, is_in_columns, is_message, is_set_like, wording

TREND_ROWS = 50  # the last so many show whether the first column counts up or down
STEP_TOLERANCE = 1e-3  # relative, as steps are printed with few digits
TEMPLATE_PARTS = 3  # two titles that share so many words and marks come from one template
WORD_OR_MARK = re.compile(r"[^\W\d_]{2,}|[^\w\s.+-]+")

# "steps on" repeats the last step, and "jumps" is longer than steps that were even.
Trend = Literal["steps on", "goes on", "jumps", "goes back", "restarts", "unknown"]
ONWARD = "steps on", "goes on", "jumps"
BACKWARD = "goes back", "restarts"


@dataclass
class Table:
    rows: list[Line]
    above: list[str]  # its title and its header
    title: str | None = None
    notes: list[str] = field(default_factory=list)  # for who asks how it was read
    next_texts: list[Line] = field(default_factory=list)  # each right below a row, and no row
    ruled_rows: list[int] = field(default_factory=list)  # the lines of those below a ruled line
    fault: str | None = None  # why none of its rows can be trusted
    doubt: str | None = None  # why it may go on below its last row
    may_go_on: bool = False  # below its repeated header, as if on a new page
    reach: int = 0  # the last line that may be one of its rows

    @cached_property
    def header(self) -> Line | None:
        """The first line above the rows that names their columns."""
        first = self.rows[0]
        lines = (Line(0, text, first.separator) for text in self.above if text != self.title)
        return next((line for line in lines if line.heads(first)), None)

    @property
    def is_in_columns(self) -> bool:
        return self.rows[-1].stands_below(self.rows[0])

    @property
    def ends_in_summary(self) -> bool:
        """Whether the last row alone is labelled as a total or the like, or ruled off as one."""
        last = self.rows[-1]
        if last.is_labelled and self.ruled_rows == [last.number]:
            return True
        return bool(SUMMARY.match(last.text)) and not SUMMARY.match(self.rows[0].text)

    def trend(self, line: Line) -> Trend:
        """How this line's first cell follows those of the rows."""
        first = self.rows[0]
        if first.is_labelled:
            return "restarts" if line.label == first.label else "unknown"
        recent = [row.index for row in self.rows[-TREND_ROWS:] if row.index is not None]
        if line.index is None or not recent:
            return "unknown"
        steps = [b - a for a, b in pairwise(recent)]
        step = line.index - recent[-1]
        if not steps:
            return "goes on" if step > 0 else "restarts" if step == 0 else "unknown"
        rises = max(steps) > 0
        falls = min(steps) < 0
        if rises == falls:
            return "unknown"
        if step and is_same_step(step, steps[-1]):
            return "steps on"
        if step == 0 and 0 in steps:  # as where each element has several rows
            return "goes on"
        if step == 0 or (step > 0) != rises:
            return "restarts" if line.index == first.index else "goes back"
        was_even = len(steps) > 1 and is_same_step(steps[-1], steps[-2])
        return "jumps" if was_even and abs(step) > max(map(abs, steps)) else "goes on"

    def has_above(self, line: Line) -> bool:
        """Whether this line repeats one above the rows."""
        return any(line.text.split() == text.split() for text in self.above)

    def has_title_like(self, line: Line) -> bool:
        """Whether this line is the title again, or comes from its template."""
        if self.title is None or not (own := wording(self.title)):
            return False
        if wording(line.text) == own:
            return True
        shared = set(WORD_OR_MARK.findall(line.text)) & set(WORD_OR_MARK.findall(self.title))
        has_its_words = not shared.isdisjoint(own)
        return has_its_words and len(shared) >= TEMPLATE_PARTS and self.has_title_set_like(line)

    def has_title_set_like(self, line: Line) -> bool:
        return self.title is not None and is_set_like(line.text, self.title)

    def could_have_header(self, line: Line) -> bool:
        """Whether this line could name the columns of another table of this width."""
        if not line.names or is_message(line.text):
            return False
        if self.header and self.header.is_padded and not line.is_padded:
            return False
        return len(line.names) == self.rows[-1].width or is_in_columns(line.text)

    def has_header_like(self, line: Line) -> bool:
        """Whether this line is set as a header is, and as no sentence would be."""
        if not line.names or is_message(line.text):
            return False
        if is_in_columns(line.text):
            return True
        own = self.header
        is_spaced = line.is_padded or line.separator != " "
        return own is not None and is_spaced and line.names[0] == own.names[0]

    def could_have_row(self, line: Line) -> bool:
        """Whether a line that was not taken for a row could be a damaged or a marked one."""
        last = self.rows[-1]
        bare = Line(0, uncommented(line.text), line.separator)
        if is_comment(line.text) or is_message(line.text):
            return bare.kinds == last.kinds or (last.width > 1 and bare.kinds.endswith(last.kinds))
        if "=" in line.text and "=" not in last.text:
            return False
        if last.is_labelled:
            values = last.kinds.lstrip("w").replace("?", "n")
            if line.has_values and line.kinds.lstrip("w") == values:
                return True
            is_spaced_alike = line.is_padded or not self.is_in_columns
            return is_spaced_alike and (line.width == last.width or line.is_half_values)
        if line.index is not None:
            return self.trend(line) not in BACKWARD or line.is_half_values
        if last.width > 1 and last.kinds in line.kinds:
            return True
        return line.has_values and (line.width == last.width or line.stands_below(last))

    def is_commented_aside(self, line: Line) -> bool:
        """A comment is no title unless the table's own title is one too."""
        has_such_title = self.title is not None and is_comment(self.title)
        return is_comment(line.text) and not has_such_title


def counts_up(rows: Sequence[Line]) -> bool:
    """Whether the cells are 1 2 3 and so on, as where the columns of a matrix are numbered."""
    first = rows[0]
    if first.width < 2 or first.index is None or not first.index.is_integer():
        return False
    cells = (cell for row in rows for cell in row.cells)
    return all(cell == str(k) for k, cell in enumerate(cells, int(first.index)))


def is_same_step(step: float, other: float) -> bool:
    return isclose(step, other, rel_tol=STEP_TOLERANCE)
