"""Tables too wide for their page, whose lines are not their rows."""

from collections.abc import Sequence
from itertools import pairwise

from ._header import name_lines
from ._lines import Line, is_message
from ._table import Table, counts_up, is_same_step

MAX_LINES_A_ROW = 20  # of equal width; a shorter last line shows a row of any length
MIN_ORDERED_ROWS = 4  # fewer may be in order by chance


def refuse_wrapped(table: Table) -> None:
    """A column cannot be read down lines that hold different columns."""
    if _has_numbers_for_names(table):
        raise ValueError(f"it is unclear whether a header or a row is on {table.rows[0]}")
    if _is_wrapped(table):
        raise ValueError(
            f"each row seems to run over several lines, as from {table.rows[0]}; have the solver "
            "print wider lines, or read all cells with `shape`"
        )


def _is_wrapped(table: Table) -> bool:
    if _goes_on_in_words(table):
        return True
    if len(table.rows) < 2 or _steps_evenly(table.rows):
        return False
    return _has_short_lines_in_turn(table) or _has_first_cells_in_turn(table)


def _header_widths(table: Table) -> list[int]:
    """How many names each line of the header has."""
    header = [text for text in table.above if text != table.title]
    return [len(names) for names in name_lines(header)]


def _goes_on_in_words(table: Table) -> bool:
    """The rest of a row looks like a message if it begins with a word, but most rows have one."""
    width = table.rows[0].width
    rests = {lower for upper, lower in pairwise(_header_widths(table)) if upper == width}
    n_rests = sum(line.width in rests and not is_message(line.text) for line in table.next_texts)
    return 2 * n_rests > len(table.rows)


def _has_numbers_for_names(table: Table) -> bool:
    """Above a matrix, the columns may be numbered, or headed by their positions."""
    first, *others = table.rows
    if first.kinds.strip("n") or (table.header and len(table.header.names) >= first.width):
        return False
    if not others or counts_up(table.rows):
        return counts_up(table.rows) and table.doubt is not None
    second = others[0]
    is_set_apart = second.number > first.number + 1 or second.width != first.width
    has_decimals = any(row.has_decimals for row in others)
    is_narrower = first.width < second.width and not second.kinds.strip("n")
    return is_narrower or (counts_up([first]) and is_set_apart and has_decimals)


def _index_steps(rows: Sequence[Line]) -> list[float]:
    """The steps of the first column; none if a row begins with no number."""
    indices = [row.index for row in rows if row.index is not None]
    return [b - a for a, b in pairwise(indices)] if len(indices) == len(rows) else []


def _steps_evenly(rows: Sequence[Line]) -> bool:
    steps = _index_steps(rows)
    return len(steps) > 1 and all(step and is_same_step(step, steps[0]) for step in steps)


def _is_ordered(rows: Sequence[Line]) -> bool:
    steps = _index_steps(rows)
    return bool(steps) and (min(steps) > 0 or max(steps) < 0)


def _has_short_lines_in_turn(table: Table) -> bool:
    """Whether the lines differ in their count of values, by a pattern that repeats."""
    rows = table.rows
    widths = rows[0].width, rows[1].width
    if widths[0] > widths[1] and widths in set(pairwise(_header_widths(table))):
        return True
    if all(row.is_labelled for row in rows):
        return False
    shapes = [(row.is_labelled, row.width - row.kinds.count("w")) for row in rows]
    changed = next((k for k, shape in enumerate(shapes) if shape != shapes[0]), None)
    if changed is None:
        return False
    period = next((k for k in range(changed, len(rows)) if shapes[k] == shapes[0]), None)
    if period is None:  # all would be one row, so only the first column can tell
        return len(rows) < MIN_ORDERED_ROWS or not _is_ordered(rows)
    return all(shape == shapes[k % period] for k, shape in enumerate(shapes))


def _has_first_cells_in_turn(table: Table) -> bool:
    """Whether only every second line, or third, begins with the table's first column."""
    rows = table.rows
    for period in range(2, min(MAX_LINES_A_ROW, len(rows) // 3) + 1):
        starts = rows[::period]
        if _steps_evenly(starts) and not any(map(_steps_evenly, _rests(rows, period))):
            return not _is_ordered(rows)
    if rows[0].is_labelled:
        return False
    # Fewer rows show it by their whole numbers, or by a line of names for each line of a row.
    is_whole = [row.cells[0].isdecimal() for row in rows]
    period = _header_widths(table).count(rows[0].width)
    if period < 2:
        return table.header is None and _has_index_on_odd_lines(rows)
    if is_whole == [k % period == 0 for k in range(len(rows))]:
        return True
    is_one_row = len(rows) <= period and not all(is_whole)
    steps = _index_steps(rows)
    turns = bool(steps) and min(steps) < 0 < max(steps)
    return is_one_row or (turns and _is_ordered(rows[::period]) and not all(is_whole))


def _has_index_on_odd_lines(rows: Sequence[Line]) -> bool:
    """Whether every second line begins with a number of a column that is in order.

    A few numbers may be in order by chance, so they must also be printed unlike the others.
    """
    if _is_ordered(rows) or not _is_ordered(rows[::2]):
        return False
    starts = [row.cells[0].lstrip("-") for row in rows[::2]]
    rests = [row.cells[0].lstrip("-") for row in rows[1::2]]
    if len(rests) > MIN_ORDERED_ROWS and not _is_ordered(rows[1::2]):
        return True
    are_whole = all(map(str.isdecimal, starts)) and not any(map(str.isdecimal, rests))
    return are_whole or max(map(len, starts)) < min(map(len, rests))


def _rests(rows: Sequence[Line], period: int) -> list[Sequence[Line]]:
    """The second lines of all rows, then their third lines, and so on."""
    return [rows[start::period] for start in range(1, period)]
