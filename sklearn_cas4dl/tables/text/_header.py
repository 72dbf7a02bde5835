"""Which cell of each row a column's name or number means."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from ._cells import find_columns, uncommented
from ._lines import (
    GROUP,
    PHRASE,
    SEPARATORS,
    WORD,
    Line,
    Span,
    delimited_cells,
    is_message,
    is_prose,
    names_groups,
    without_groups,
)

SAMPLED_ROWS = 100  # that show where the columns lie
BRACKETED = r"(?:\([^()]*\)|\[[^\[\]]*\])"
WORD_AND_UNIT = re.compile(rf"\S+(?: {BRACKETED}(?!\S))?")
VECTOR_PART = re.compile(r"[^\s()]+")
UNIT = re.compile(
    rf"{BRACKETED}|\S*[/^%\u00b0]\S*|[-1]?|(?i:deg\w*|sec\w*|rad|dB|bar|atm|volts?|amps?)|"
    r"[fpnu\u00b5mckMG]?(?:[smgKNJWVAFHTC]|Pa|Hz|eV|Nm|mol)\d?"
)
Names = list[list[str]]  # for each column, what it may be called


class DoubtfulColumn(ValueError):
    """The header has the name, but does not say which column it means."""


def widest(rows: Sequence[Line]) -> list[Line]:
    width = max(row.width for row in rows)
    return [row for row in rows if row.width == width]


def _unmarked(text: str) -> str:
    """Blank a comment's mark out, so that the words keep their places."""
    text = text.expandtabs()
    return uncommented(text).rjust(len(text))


def _cuts(text: str) -> list[list[str]]:
    """The ways to cut a header's line into names."""
    bare = uncommented(text)
    cuts = [delimited_cells(bare, mark) for mark in SEPARATORS if mark in bare.strip()]
    cuts += [
        [name.strip('"') for name in pattern.findall(bare)]
        for pattern in (WORD, WORD_AND_UNIT, PHRASE, VECTOR_PART)
    ]
    return [*cuts, text.split()]  # a lone # may name the column that counts


def _spellings(name: str) -> list[str]:
    return [name, re.sub(rf"\s+{BRACKETED}$|\[[^\[\]]*\]$", "", name)]


def positions_named(names: Names, wanted: str, is_exact: bool) -> set[int]:
    """The columns with this name; if there are none, those that have it with a unit."""
    for spell in (lambda name: [name]), _spellings:
        flat = [
            (k, each) for k, given in enumerate(names) for name in given for each in spell(name)
        ]
        found = find_columns([name for _, name in flat], wanted)
        found = [k for k in found if not is_exact or flat[k][1].split() == wanted.split()]
        if found:
            return {flat[k][0] for k in found}
    return set()


def mentions(text: str, wanted: str, is_exact: bool) -> bool:
    return any(positions_named([cut], wanted, is_exact) for cut in _cuts(text))


def _column_spans(rows: Sequence[Line]) -> list[Span]:
    """Where each column lies; nothing, unless white space runs down between them."""
    full = widest(rows)
    sample = full[:: 1 + len(full) // SAMPLED_ROWS]
    columns = zip(*(row.spans for row in sample), strict=True)
    spans = [(min(start for start, _ in cells), max(end for _, end in cells)) for cells in columns]
    is_apart = all(left[1] <= right[0] for left, right in pairwise(spans))
    return spans if is_apart and any(row.is_padded for row in sample) else []


def _columns_under(name: Span, spans: list[Span]) -> list[int]:
    return [k for k, (start, end) in enumerate(spans) if start < name[1] and name[0] < end]


def _parted_at_edges(text: str, name: Span, spans: list[Span]) -> list[Span]:
    """Right-aligned names may be one space apart. Each then ends just where its column does."""
    edges = [spans[k][1] for k in _columns_under(name, spans)]
    word_ends = [word.end() for word in WORD.finditer(text, *name)]
    if len(edges) < 2 or edges[-1] != name[1] or not set(edges) <= set(word_ends):
        return [name]
    starts = [name[0], *(edge + 1 for edge in edges[:-1])]
    return list(zip(starts, edges, strict=True))


def _standing_over(text: str, spans: list[Span]) -> dict[int, str] | None:
    """The name over each column, if the line keeps to the columns. A few names may span two."""
    text = _unmarked(text)
    for pattern in PHRASE, WORD_AND_UNIT:
        found = [
            name
            for words in pattern.finditer(text)
            for name in _parted_at_edges(text, words.span(), spans)
        ]
        under = [_columns_under(name, spans) for name in found]
        taken = [k for columns in under for k in columns]
        names = {
            own[0]: text[start:end]
            for (start, end), own in zip(found, under, strict=True)
            if len(own) == 1
        }
        if all(under) and len(set(taken)) == len(taken) and 4 * len(names) >= 3 * len(found):
            return names
    return None


def _stacked(header: Sequence[str], spans: list[Span]) -> Names:
    """The words over each column from the top, on the lines that keep to the columns."""
    stack: list[dict[int, str]] = []
    n_header_lines = 0  # from the foot, up to the last that is no title
    for text in reversed(header):
        own_names = without_groups(text) if names_groups(text) else text
        names = _standing_over(own_names, spans) if spans and not is_prose(own_names) else None
        if names is None or (len(names) < 2 and not stack and len(header) == 1):
            break
        stack.insert(0, names)
        if len(names) > 1 or names_groups(text):  # a short title stands over some column too
            n_header_lines = len(stack)
    stack = stack[len(stack) - n_header_lines :]
    return [[names[k] for names in stack if k in names] for k in range(len(spans))]


def _by_place(header: Sequence[str], spans: list[Span]) -> Names:
    """Names may be stacked, as "Max" over "stress", and stand below the name of their group."""
    columns = []
    for parts, span in zip(_stacked(header, spans), spans, strict=True):
        runs = _runs(parts)
        groups = _runs(_groups_over(header, span))
        columns.append(runs + [f"{group} {name}" for group in groups for name in runs])
    return columns


def _runs(parts: list[str]) -> list[str]:
    """Each part, and each run of neighbours joined."""
    return [" ".join(parts[i : j + 1]) for j in range(len(parts)) for i in range(j + 1)]


def _groups_over(header: Sequence[str], span: Span) -> list[str]:
    """The names of the groups whose dashes reach over the middle of a column, from the top."""
    middle = sum(span) / 2
    groups = (group for text in header for group in GROUP.finditer(text.expandtabs()))
    return [group[1].strip() for group in groups if group.start() < middle < group.end()]


def _by_count(header: Sequence[str], rows: Sequence[Line]) -> Iterator[list[Names]]:
    """The cuts with a name for each cell: of the lowest line, then of those above its units."""
    separator, widths = rows[0].separator, Counter(row.width for row in rows)
    full = widest(rows)[0]
    for text in reversed(header):
        cuts = _cuts(text)
        is_delimited = separator != " " and separator in text
        names = delimited_cells(uncommented(text), separator) if is_delimited else []
        if len(names) >= full.width:
            yield [[[name] for name in names]]
            continue
        # Behind the named cells, a few rows may have a remark.
        shorter = [c for c in cuts if len(c) in widths and not full.kinds[len(c) :].strip("w")]
        if not is_prose(text):
            fitting = [cut for cut in cuts if len(cut) == full.width] or shorter
            yield [[[name] for name in cut] for cut in fitting]
        if not any(cut and all(map(UNIT.fullmatch, cut)) for cut in cuts):
            return


def names_over(position: int, header: Sequence[str], rows: Sequence[Line]) -> Iterator[list[str]]:
    """What the lines of a header say of one column, from the top: by place, and then by count."""
    stacks = _stacked(header, _column_spans(rows))
    if position < len(stacks):
        yield stacks[position]
    cuts = [fitting[0] for fitting in _by_count(header, rows) if fitting]
    yield [cut[position][0] for cut in reversed(cuts) if position < len(cut)]


def name_lines(header: Sequence[str]) -> list[list[str]]:
    """The names on each line of a header, without the lines of units."""
    lines = []
    for text in header:
        if names_groups(text):
            continue
        separator = next((mark for mark in SEPARATORS if mark in text.strip()), " ")
        names = delimited_cells(uncommented(text), separator)
        if not all(map(UNIT.fullmatch, names)):
            lines.append(names)
    return lines


def _as_if_wrapped(header: Sequence[str], width: int) -> Names:
    """The names in reading order, if it takes several lines to name each column once."""
    names: list[str] = []
    for n_lines, line in enumerate(reversed(name_lines(header)), 1):
        names = line + names
        if len(names) >= width:
            return [[name] for name in names] if len(names) == width and n_lines > 1 else []
    return []


def _on_a_short_line(header: Sequence[str], name: str, is_exact: bool, width: int) -> set[int]:
    """The name's positions on a header's last line, if that is shorter than the one above."""
    lines = name_lines(header)
    if len(lines) < 2 or not len(lines[-1]) < len(lines[-2]) <= width:
        return set()
    return positions_named([[each] for each in lines[-1]], name, is_exact)


def position_of(
    name: str, header: Sequence[str], rows: Sequence[Line], is_exact: bool
) -> int | None:
    """Find a name's cell in the widest rows, by counting and by looking down. Both must agree."""
    header = [text for text in header if not is_message(text)]
    counted: set[int] = set()
    for cuts in _by_count(header, rows):
        counted = counted or set().union(
            *(positions_named(names, name, is_exact) for names in cuts)
        )
    standing = _by_place(header, _column_spans(rows))
    placed = positions_named(standing, name, is_exact)
    is_short = placed == _on_a_short_line(header, name, is_exact, len(standing))
    if placed and not counted and is_short:
        raise DoubtfulColumn(
            f"{name!r} may be the rest of the line above it; give the column's number instead"
        )
    if placed and not all(standing):  # what looks stacked may be the rest of a long line
        counted |= positions_named(_as_if_wrapped(header, len(standing)), name, is_exact)
    if len(counted | placed) > 1:
        which = " and ".join(str(k + 1) for k in sorted(counted | placed))
        raise DoubtfulColumn(f"{name!r} may be the columns {which}; give its number instead")
    if counted | placed:
        return (counted | placed).pop()
    row = widest(rows)[0]
    if positions_named(_as_if_wrapped(header, row.width), name, is_exact):
        raise DoubtfulColumn(
            f"the names above {row} seem to take several lines; give the column's number instead"
        )
    if header and mentions(header[-1], name, is_exact) and not is_prose(header[-1]):
        raise DoubtfulColumn(
            f"the names in {header[-1].strip()[:80]!r} do not match the {row.width} cells of "
            f"{row}; give the column's number instead"
        )
    return None


def cell_finder(rows: Sequence[Line], position: int) -> Callable[[Line], int]:
    """Return what finds, in any row, the cell that has this position in the widest ones."""
    full = widest(rows)
    spans = _column_spans(rows)

    def find(row: Line) -> int:
        if row.separator != " " or row.width == full[0].width:
            if position >= row.width:
                raise ValueError(f"there are only {row.width} cells in {row}")
            return position
        for model in full[0], full[-1]:
            if (places := row.below(model)) is not None and position < model.width:
                if position not in places:
                    raise ValueError(f"there is no number in column {position + 1} of {row}")
                return places[position]
        if position >= row.width:
            raise ValueError(f"there are only {row.width} cells in {row}")
        start, end = row.spans[position]
        is_astray = (
            spans
            and row.is_padded
            and not (start < spans[position][1] and end > spans[position][0])
        )
        # A word that only the longer rows have may stand anywhere before the cell.
        if is_astray or row.kinds[: position + 1] != full[0].kinds[: position + 1]:
            raise ValueError(f"it is unclear which of the {row.width} cells is meant in {row}")
        return position

    return find
