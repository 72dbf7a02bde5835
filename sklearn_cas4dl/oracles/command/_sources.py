"""Taking numbers from labelled lines, tables and JSON. A ValueError's message is a clause."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ...tables.text import (
    Match,
    find_tables,
    has_empty_section,
    is_message,
    is_number,
    leading_number,
    near_match,
    numbers_among,
    past_leader,
    plain_unit,
    printed_unit,
    refuse_wrapped,
    row_named,
    to_number,
    with_stars_ruled,
)

MAX_LINE = 400  # of the characters beside a match that are looked at
BEFORE_A_NUMBER = " \t=:\"'"
SHOWN_MATCHES = 5
SHOWN_NOTES = 5
PARTING = "if a new table begins there, give an `occurrence` that counts from the end, such as -1"
Found = TypeVar("Found")


@dataclass
class Reading:
    value: Any
    evidence: list[str]  # the lines or the place that it came from

    file: str = ""
    x: list[str] = field(default_factory=list)  # the cells that say where on a curve each value is
    is_default: bool = False


def row_slice(rows: Sequence[int], count: int) -> slice:
    """From the first to the last of ``rows``, which count from 1, or from -1 at the end."""
    first, last = (row - 1 if row > 0 else count + row for row in rows)
    for row in rows:
        if abs(row) > count:
            raise ValueError(f"there is no row {row}" + (f" among {count:,}" if count else ""))
    if first > last:
        raise ValueError(f"rows {list(rows)} are none of the {count:,}")
    return slice(first, last + 1)


def _choose(matches: Sequence[Found], occurrence: int, kind: str) -> tuple[Found, list[str]]:
    """Return the match that counts, and a remark if there are others."""
    count = len(matches)
    if abs(occurrence) > count:
        raise ValueError(f"there is no occurrence {occurrence}: the {kind} that match are {count}")
    which = "the last one" if occurrence == -1 else f"occurrence {occurrence}"
    remark = [f"{count:,} {kind} match, and {which} counts."] if count > 1 else []
    return matches[occurrence - (occurrence > 0)], remark


def _matches(text: str, label: str | None, pattern: str | None = None) -> list[re.Match[str]]:
    if matches := list(re.finditer(pattern or _label_pattern(str(label)), text, re.MULTILINE)):
        return matches
    raise ValueError(f"no line has {pattern or label!r}")


def from_lines(
    text: str, label: str | None, pattern: str | None, number: int | None, occurrence: int | None
) -> Reading:
    """With no ``occurrence``, return a value for each line that matches."""

    def value(match: re.Match[str]) -> float:
        return to_number(match[1] or "") if pattern else _after_label(match, number)

    matches = _matches(text, label, pattern)
    if occurrence is None:
        ends = [_line_of(matches[0]), _line_of(matches[-1])]
        return Reading(list(map(value, matches)), [f"{len(matches):,} lines, from and to:", *ends])
    match, remark = _choose(matches, occurrence, "lines")
    shown = matches[-SHOWN_MATCHES:] if occurrence == -1 else [match]
    return Reading(value(match), [*map(_line_of, shown), *remark])


def _after_label(match: re.Match[str], number: int | None) -> float:
    """The numbers are on the label's line, or else alone on the next."""
    reach = MAX_LINE * (1 if number is None else 100)
    rest, below, *_ = [*match.string[match.end() : match.end() + reach].split("\n", 2), ""]
    rest = past_leader(rest.lstrip(BEFORE_A_NUMBER)).lstrip(BEFORE_A_NUMBER)
    if number is None:
        return leading_number(below.strip() if not rest and is_number(below) else rest)
    if not rest and all(map(is_number, below.replace(",", " ").split())):
        rest = below
    return _nth_number(rest, number)


def _nth_number(text: str, number: int) -> float:
    found = numbers_among(text)
    if abs(number) > len(found):
        raise ValueError(f"there is no number {number} in {text.strip()[:80]!r}")
    return leading_number(found[number - (number > 0)])


def from_whole_file(text: str, number: int | None) -> Reading:
    if number is not None:
        return Reading(_nth_number(text, number), [f"number {number} of the whole file"])
    # A comma between digits may be a decimal mark, unless the numbers have points.
    separator = r"\s*[,;]\s*|\s+" if re.search(r"\.\d*(?:[eE][-+]?\d+)?[,;]", text) else r",?\s+"
    numbers = [to_number(word) for word in re.split(separator, text.strip())]
    return Reading(numbers if len(numbers) > 1 else numbers[0], ["the whole file"])


def from_table(
    text: str,
    columns: Sequence[str | int],
    title: str | None,
    occurrence: int | None,
    picked: Sequence[int] | str | None = None,
    is_reduced: bool = False,
    units: Sequence[str | None] = (),
) -> Reading:
    """Read the ``picked`` rows of a column, and of its x if given; with neither, every cell.

    The rows are a first and a last, or the name of one. The header must state no other ``units``
    for the columns.
    """
    lines = with_stars_ruled(text.split("\n"))
    # Counting tables from the end is how a user says that a repeated header begins a new one.
    is_parted = occurrence is not None and occurrence < 0
    if title:
        titles = _title_lines(text, lines, title)
        number, evidence = _choose(titles, occurrence or -1, "titles")
        evidence.insert(0, f"below line {number}: {lines[number - 1].strip()[:160]}")
        match = find_tables(lines, columns, number)[0]
        earlier = [] if occurrence else _below_earlier_title(lines, columns, titles)
    else:
        matches = find_tables(lines, columns, None)
        match, evidence = _choose(matches, occurrence or -1, "tables")
        earlier = [] if is_parted else matches[: (occurrence or len(matches)) - 1]
        if not occurrence and not any(isinstance(column, str) for column in columns):
            _refuse_other_widths(match, earlier)
    if fault := match.fault or match.table.fault:
        raise ValueError(fault)
    if columns:
        refuse_wrapped(match.table)
    _refuse_other_units(lines, match, columns, units)
    if isinstance(picked, str):
        picked = _pick_by_name(lines, match, picked)
    _refuse_doubtful_start(match, earlier, picked)
    if occurrence:
        _refuse_doubtful_count(earlier)
    is_settled = is_parted and match.table.may_go_on
    if columns and not is_settled:  # a field's count of cells shows whether it is whole
        _refuse_doubtful_end(match, picked)
    table = match.table
    if is_reduced and picked is None and table.ends_in_summary:
        raise ValueError(
            f"the last row may sum the others up, {table.rows[-1]}; give rows = [1, -2] to leave "
            "it out, or [1, -1] to count it"
        )
    rows = row_slice(picked or [1, -1], len(table.rows))
    read = table.rows[rows]
    what = f" of column {columns[0]!r}" if columns else ""
    evidence.append(f"{len(read):,} of the {len(table.rows):,} rows{what}:")
    evidence += dict.fromkeys(f"  {row}" for row in (read[0], read[-1]))
    evidence += table.notes[:SHOWN_NOTES]
    if len(table.notes) > SHOWN_NOTES:
        evidence.append(f"and {len(table.notes) - SHOWN_NOTES:,} more such lines")
    if not columns:
        return Reading(match.cells(), evidence)
    reading = Reading(match.numbers(columns[0], match.positions[0], rows), evidence)
    if len(columns) > 1:
        reading.x = match.times_or_numbers(columns[1], match.positions[1], rows)
    return reading


def _refuse_other_units(
    lines: list[str], match: Match, columns: Sequence[str | int], units: Sequence[str | None]
) -> None:
    for column, position, unit in zip(columns, match.positions, units, strict=False):
        printed = unit and printed_unit(lines, match.table, position)
        if unit and printed and plain_unit(printed) != plain_unit(unit):
            raise ValueError(
                f"column {column!r} is in {printed!r}, and the measurements are in {unit!r}; "
                "convert them, or spell their unit as the solver does if it is the same"
            )


def _pick_by_name(lines: list[str], match: Match, name: str) -> list[int]:
    """Where the table may go on, the name may be further down, or be there again."""
    table = match.table
    doubtful = lines[table.rows[-1].number : table.reach]
    if table.doubt and re.search(_label_pattern(name), "\n".join(doubtful), re.IGNORECASE):
        raise ValueError(f"{table.doubt}, and {name!r} occurs from there on")
    number = row_named(name, table.rows)
    return [number, number]


def why_absent(text: str, title: str, occurrence: int | None, is_table: bool) -> str | None:
    """Say what shows that a solver had nothing to print under a title; None if nothing does."""
    if not text.strip():
        return None
    if not re.search(_label_pattern(title), text):
        near = near_match(title, text)
        if near is not None:
            raise ValueError(
                f"no line has {title!r}, but it is too like {near} for the default to count; "
                "spell `after` as the solver does"
            )
        return f"no line has {title!r}"
    if not is_table:
        return None
    lines = with_stars_ruled(text.split("\n"))
    number, _ = _choose(_title_lines(text, lines, title), occurrence or -1, "titles")
    if has_empty_section(lines, number):
        return f"no number stands between the title on line {number} and the next"
    return None


def _title_lines(text: str, lines: list[str], title: str) -> list[int]:
    """The numbers of the lines with this title. A message that only mentions it is none."""
    numbers, number, counted = [], 1, 0
    for match in _matches(text, title):
        number, counted = number + text.count("\n", counted, match.start()), match.start()
        numbers.append(number)
    numbers = list(dict.fromkeys(numbers))
    return [number for number in numbers if not is_message(lines[number - 1])] or numbers


def _below_earlier_title(
    lines: list[str], columns: Sequence[str | int], titles: list[int]
) -> list[Match]:
    """The last title may be a page's header, or a message, inside the table of the one before."""
    try:
        return find_tables(lines, columns, titles[-2])[:1] if len(titles) > 1 else []
    except ValueError:
        return []


def _refuse_other_widths(match: Match, earlier: list[Match]) -> None:
    """With no name or title to go by, the last lines of numbers may be anything."""
    first = match.table.rows[0]
    if any(other.table.rows[0].width != first.width for other in earlier):
        raise ValueError(
            f"tables of several widths match, the last from {first}; say which with `after` or "
            "`occurrence`"
        )


def _refuse_doubtful_start(
    match: Match, earlier: list[Match], picked: Sequence[int] | None
) -> None:
    """Refuse rows that would be others if this table were the rest of an earlier one."""
    first = match.table.rows[0]
    is_from_the_foot = picked is not None and max(picked) < 0
    for other in earlier:
        rows = other.table.rows
        if not rows or not rows[0].number < first.number <= other.table.reach:
            continue
        has_same_cells = other.positions == match.positions and rows[0].is_like(first)
        if not (is_from_the_foot and has_same_cells):
            raise ValueError(
                f"it is unclear whether one table or two meet above {first}; {PARTING}"
            )


def _refuse_doubtful_count(earlier: list[Match]) -> None:
    for other in earlier:
        if other.table.may_go_on:
            raise ValueError(f"{other.table.doubt}; {PARTING}")


def _refuse_doubtful_end(match: Match, picked: Sequence[int] | None) -> None:
    """Refuse rows that would be others if the table went on."""
    is_from_the_top = picked is not None and min(picked) > 0
    if match.table.doubt and not is_from_the_top:
        remedy = PARTING if match.table.may_go_on else "`rows` that count from the top can be read"
        raise ValueError(f"{match.table.doubt}; {remedy}")


def from_json(text: str, key: str) -> Reading:
    try:
        return Reading(_json_numbers(_descend(json.loads(text), key)), [f"the key {key!r}"])
    except json.JSONDecodeError as error:
        raise ValueError(f"it is no JSON ({error})") from None
    except (RecursionError, OverflowError):
        raise ValueError("it is nested too deeply, or holds too large a number") from None


def _descend(node: Any, path: str) -> Any:
    """Follow keys and positions joined by dots. A key applies to each item of a list."""
    if isinstance(node, dict) and path in node:
        return node[path]
    step, _, rest = path.partition(".")
    if isinstance(node, list) and not re.fullmatch(r"-?\d+", step):
        return [_descend(item, path) for item in node]
    try:
        node = node[int(step) if isinstance(node, list) else step]
    except (LookupError, TypeError):
        raise ValueError(f"there is no key {step!r}") from None
    return _descend(node, rest) if rest else node


def _json_numbers(node: Any) -> Any:
    if isinstance(node, list):
        return [_json_numbers(item) for item in node]
    if isinstance(node, dict):
        raise ValueError(f"it holds the keys {list(node)[:8]}, not numbers")
    return np.nan if node is None else to_number(node) if isinstance(node, str) else float(node)


def _label_pattern(label: str) -> str:
    """Match whole words, however they are spaced: "gain =" is not found in "dc_gain = 3"."""
    pattern = r"[ \t]*".join(map(re.escape, re.findall(r"\w+|\S", label)))
    before = r"(?<!\w)" if re.match(r"\s*\w", label) else ""
    return before + pattern + (r"(?!\w)" if re.search(r"\w\s*$", label) else "")


def _line_of(match: re.Match[str]) -> str:
    text, start = match.string, match.start()
    before = text[max(start - MAX_LINE, 0) : start].rpartition("\n")[2]
    line = before + text[start : start + MAX_LINE].partition("\n")[0]
    number = text.count("\n", 0, start) + 1
    return f"line {number}: {line.strip()}"
