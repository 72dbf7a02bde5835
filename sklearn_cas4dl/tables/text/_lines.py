"""What one printed line is: a row, a rule, a message or a title."""

import re
from dataclasses import dataclass
from functools import cached_property

from ._cells import split_cells, uncommented
from ._numbers import is_number, to_number
from ._positions import is_time

SEPARATORS = ";\t,|"
Span = tuple[int, int]

MAX_CELL = 100  # characters; a longer one is a word
PLAIN_NUMBER = re.compile(r"[-+]?\d{1,40}(?:\.\d{0,40})?(?:[eE][-+]?\d{1,3})?")
SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
WORD = re.compile(r'"[^"]*"|\S+')
# Fortran's fields touch when a minus sign fills the gap: 1.000E+00-2.000E+00.
FIELD = re.compile(r"[-+]?\d*\.(?:\d+[ED][-+]\d\d|\d{3,})", re.IGNORECASE)
VECTOR_END = re.compile(r"(?<!\S)[(\[]+(?=[-+.\d\s])|(?<=[\d.\s])[)\]]+(?!\S)")
# What stands in a number's place and is none: an overflow, 1,5 or 4.7k, a mark for "no value".
STAND_IN = re.compile(
    r"(?:[-+.]*\d|\*\*)[-+.,:/*%\dED]*|[-+]?1\.#\w+|[-+]?\d+\.\d*(?:meg|[fpnumkgt])|"
    r"-*|\?+|n/?a|none|null|" + SHEET_ERROR,
    re.IGNORECASE,
)
NUMBER_AND_UNIT = re.compile(r"(?!1/[^\W\d])[-+]?\.?\d")  # 12.5dB, and not the unit 1/s
FRAME = re.compile(r"\s*([-=*~_<]{2})")  # as in "----- FORCES -----"
GROUP = re.compile(r"(?<!\S)[<|]?-{2,} ?([^-\s<>|](?:-?[^-<>|])*?) ?-{2,}[>|]?(?!\S)")  # of columns
LEADER = re.compile(r"(?:[.\u00b7] *[.\u00b7]|\u2026)[.\u00b7\u2026\s]*")
RULE = re.compile(r"[-\s=_|+,;:~#\u2500-\u257f]*|\s*(?:\*{30,}|\.{10,})\s*")
MESSAGE = re.compile(
    r"^\W*(?:warning|warn|error|caution)\b(?!\s+[-+.\d]+(?:\s|$))|\b(?:warning|note|info|error)\s?:"
    r"|^\W*[*\[]\s*(?:note|info)\b",
    re.IGNORECASE,
)
PHRASE = re.compile(r"\S+(?: \S+)*")  # words with single spaces between them
SMALL_WORD = re.compile(
    r"(?<!\S)(?:of|for|the|is|are|was|were|and|with|by|to)(?!\S)", re.IGNORECASE
)
SUMMARY = re.compile(
    r"\W*(?:totals?|sum|mean|average|avg|rms|m(?:ax|in)(?:imum)?)\b", re.IGNORECASE
)


def is_rule(text: str) -> bool:
    """A blank line is one too."""
    return RULE.fullmatch(text) is not None


def is_comment(text: str) -> bool:
    return uncommented(text) != text and not re.match(rf"\s*{SHEET_ERROR}", text)


def is_message(text: str) -> bool:
    return MESSAGE.search(text) is not None


def is_in_columns(text: str) -> bool:
    return len(PHRASE.findall(text.expandtabs())) > 2


def is_prose(text: str) -> bool:
    """A header may have "No. of cells" among its names, but then it is set in columns."""
    return "=" in text or (SMALL_WORD.search(text) is not None and not is_in_columns(text))


def is_sentence(text: str) -> bool:
    return text.rstrip().endswith(".") and len(text.split()) > 2 and not is_in_columns(text)


def without_groups(text: str) -> str:
    """Blank out the names of groups of columns, so that the other names keep their places."""
    return GROUP.sub(lambda group: " " * len(group[0]), text.expandtabs())


def names_groups(text: str) -> bool:
    """Whether a line names groups of columns between dashes. One alone may be a framed title."""
    n_groups = len(GROUP.findall(text))
    return n_groups > 1 or (n_groups == 1 and bool(wording(without_groups(text))))


def past_leader(text: str) -> str:
    """Pass over the dots that lead to a number, unless the last may be its decimal point."""
    leader = LEADER.match(text)
    if leader is None or leader.end() == len(text):
        return text
    rest = text[leader.end() :]
    if not leader[0].endswith(".") or not rest[0].isdigit() or re.match(r"\d+\.", rest):
        return rest
    is_set_apart = re.search(r"(?:\.\.|[\u2026\s])\s\.$", leader[0])
    return f".{rest}" if is_set_apart else text


def wording(text: str) -> list[str]:
    """A line's words, without the numbers that change from one step to the next."""
    return re.findall(r"[^\W\d_]{2,}", text)


def resembles(text: str, title: str) -> bool:
    """Whether a line is set like a title, and so is likely to be the next one."""
    words = wording(text)
    title_words = wording(title)
    if not words or not title_words or is_message(text):
        return False
    frame, title_frame = FRAME.match(text), FRAME.match(title)
    if frame and title_frame and frame[1] == title_frame[1]:
        return True
    shared = len(set(words) & set(title_words))
    return 2 * shared >= max(len(set(words)), len(set(title_words)))


def is_set_like(text: str, title: str) -> bool:
    """Whether a line has a title's indent, marks and letter case, whatever its words."""

    def setting(line: str) -> tuple[object, ...]:
        lead, words = re.split(r"(?=\w)|$", line.rstrip(), maxsplit=1)
        is_remark = "=" in words or ": " in words or words[:1].isdigit()
        if words.isupper() and lead.isspace():  # centred, so that the indent varies
            lead = " "
        return lead, words.isupper(), words[:1].isupper(), words.endswith(":"), is_remark

    return setting(text) == setting(title) and not is_message(text)


def _kind(cell: str) -> str:
    if len(cell) > MAX_CELL:
        return "w"
    return "n" if is_number(cell) else "?" if STAND_IN.fullmatch(cell) else "w"


def _fields(text: str) -> list[tuple[str, Span]]:
    """Split at white space, at the brackets round a vector, and between fields that touch."""
    text = VECTOR_END.sub(lambda match: " " * len(match[0]), text.expandtabs())
    fields = []
    for word in WORD.finditer(text):
        parts = [word]
        if word[0].count(".") > 1 and len(word[0]) < 10 * MAX_CELL:
            touching = list(FIELD.finditer(text, *word.span()))
            is_signed = all(part[0][0] in "+-" for part in touching[1:])
            if is_signed and "".join(part[0] for part in touching) == word[0]:
                parts = touching
        fields += [(part[0].strip('"'), part.span()) for part in parts]
    return fields


def _holds_several_values(cell: str) -> bool:
    if " " not in cell or is_time(cell):
        return False
    kinds = Line(0, cell, " ").kinds
    return len(kinds) > 1 and "w" not in kinds


def numbers_among(text: str) -> list[str]:
    """The numbers among words, and whatever holds the place of one, such as an overflow."""
    # A comma between digits may be a decimal mark, unless the number before it has a point.
    text = re.sub(r"(\.\d*(?:[eEdD][-+]?\d+)?),", r"\1 ", text)
    text = re.sub(r",(?!\d)|(?<!\d),|[;=|()\[\]{}]|:(?!\d)|(?<!\d):", " ", text)
    cells = [cell for cell, _ in _fields(text) if cell.strip("-")]
    return [cell for cell in cells if _kind(cell) != "w" or NUMBER_AND_UNIT.match(cell)]


def delimited_cells(text: str, separator: str) -> list[str]:
    """Some programs frame a line with bars, or end it with a separator."""
    cells = split_cells(text.strip().strip("|") if separator == "|" else text, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass
class Line:
    """A line cut into cells. Each is of a kind: n for a number, ? for a stand-in, w for a word."""

    number: int
    text: str
    separator: str

    def __post_init__(self) -> None:
        self.cells = self.text.split(None if self.separator == " " else self.separator)
        if all(map(PLAIN_NUMBER.fullmatch, self.cells)):  # as nearly all lines of a long table
            self.kinds = "n" * len(self.cells)
            return
        if self.separator == " ":
            self.cells = [cell for cell, _ in _fields(self.text)]
        else:
            self.cells = delimited_cells(self.text, self.separator)
        if self.separator == ";":
            dotted = [cell.replace(",", ".") for cell in self.cells]
            self.cells = [b if is_number(b) else a for a, b in zip(self.cells, dotted, strict=True)]
        self.kinds = "".join(map(_kind, self.cells))

    @cached_property
    def spans(self) -> list[Span]:
        """Where each cell stands, if white space separates them."""
        return [span for _, span in _fields(self.text)] if self.separator == " " else []

    @classmethod
    def guessed(cls, number: int, text: str) -> "Line":
        """Cut at the first separator that sets a number apart, and leaves no two in one cell."""
        for separator in SEPARATORS:
            if separator in text.strip():
                line = cls(number, text, separator)
                if line.has_values and not any(map(_holds_several_values, line.cells)):
                    return line
        return cls(number, text, " ")

    def __str__(self) -> str:
        return f"line {self.number}: {self.text.strip()[:160]}"

    @property
    def width(self) -> int:
        return len(self.cells)

    @property
    def is_labelled(self) -> bool:
        return self.kinds.startswith("w")

    @property
    def label(self) -> list[str]:
        """The words before its first value."""
        return self.cells[: self.width - len(self.kinds.lstrip("w"))]

    @property
    def is_padded(self) -> bool:
        return self.separator == " " and "  " in self.text.expandtabs().strip()

    @property
    def is_prose(self) -> bool:
        return self.separator == " " and "w" in self.kinds and is_prose(self.text)

    @property
    def names(self) -> list[str]:
        """Its cells, if it could be a header: several, and no number or prose among them."""
        bare = Line(0, uncommented(self.text), self.separator)
        has_digits = any(
            kind == "n" or (kind == "?" and cell[:1].isdigit())
            for cell, kind in zip(bare.cells, bare.kinds, strict=True)
        )
        is_other = has_digits or bare.is_prose or FRAME.match(bare.text)
        return [] if bare.width < 2 or is_other else bare.cells

    def is_like(self, other: "Line") -> bool:
        """Whether words and numbers are in the same places. A stand-in may be either."""
        pairs = zip(self.kinds, other.kinds, strict=False)
        return self.width == other.width and all(a == b or "?" in (a, b) for a, b in pairs)

    def heads(self, row: "Line") -> bool:
        """Whether it has names enough for a row; a padded line may leave some columns out."""
        return bool(self.names) and (len(self.names) >= row.width or self.is_padded)

    @property
    def has_values(self) -> bool:
        """Dashes alone are none, and neither are the stars that frame a title."""
        if "w" in self.kinds and FRAME.match(self.text) and self.separator == " ":
            return False
        pairs = zip(self.cells, self.kinds, strict=True)
        return any(kind != "w" and cell.strip("-") for cell, kind in pairs)

    @property
    def is_half_values(self) -> bool:
        return self.has_values and 2 * self.kinds.count("w") <= self.width

    @property
    def has_decimals(self) -> bool:
        pairs = zip(self.cells, self.kinds, strict=True)
        return any(kind == "n" and not cell.lstrip("+-").isdigit() for cell, kind in pairs)

    @cached_property
    def index(self) -> float | None:
        """The number that it starts with, which often counts the steps or the nodes."""
        return to_number(self.cells[0]) if self.kinds.startswith("n") else None

    def anchors(self, position: int) -> set[tuple[str, int]]:
        """Where a cell starts, ends and has its point. A column keeps one of those in place."""
        (start, end), point = self.spans[position], self.cells[position].find(".")
        return {("start", start), ("end", end), *([("point", start + point)] if point >= 0 else [])}

    def stands_below(self, other: "Line") -> bool:
        return bool(self.below(other))

    def below(self, other: "Line") -> dict[int, int] | None:
        """Map the other's positions to those of the numbers here, if each stands below one."""
        if not (self.is_padded and other.is_padded):
            return None
        places = {anchor: k for k in range(other.width) for anchor in other.anchors(k)}
        found: dict[int, int] = {}
        for position, kind in enumerate(self.kinds):
            above = {places[anchor] for anchor in self.anchors(position) if anchor in places}
            if kind != "w" and (len(above) != 1 or above & found.keys()):
                return None
            if len(above) == 1:
                found.setdefault(above.pop(), position)
        return found
