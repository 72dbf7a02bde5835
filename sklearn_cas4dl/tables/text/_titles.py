"""Titles, how they are told from subtitles, and the sections that they head."""

import re
from collections.abc import Sequence

from ._extent import could_be_first_row
from ._lines import (
    FRAME,
    PHRASE,
    Line,
    is_message,
    is_rule,
    is_sentence,
    is_set_like,
    names_groups,
    wording,
)

STARS = re.compile(r"\s*(\*{3,})(?=\s\s|\s*$)")
RULED_STAR = "\u2550"  # a double line, which nothing takes for a number's overflow
OVERHANG = 4  # characters by which an underline and its title may differ in length


def with_stars_ruled(lines: Sequence[str]) -> list[str]:
    """Redraw the stars below and above a title as ruled lines. All else keeps its place."""
    redrawn = list(lines)
    for k in range(1, len(lines)):
        stars = STARS.match(lines[k])
        if not (stars and _underlines(lines[k], lines[k - 1])):
            continue
        has_overline = k > 1 and lines[k - 2].startswith(stars[0])
        top = k - 2 if has_overline else k - 1
        if top > 0 and _is_lone_value(lines[top - 1]):
            continue
        if not has_overline and _may_be_a_row(lines, k):
            continue
        redrawn[k] = lines[k].replace(stars[1], RULED_STAR * len(stars[1]), 1)
        if has_overline:
            redrawn[k - 2] = lines[k - 2].replace(stars[1], " " * len(stars[1]), 1)
    return redrawn


def _underlines(marks: str, text: str) -> bool:
    """Whether the first run of marks lies below the first words of a text, and is as long."""
    run = PHRASE.search(marks)
    words = PHRASE.search(text)
    if not (run and words and wording(words[0])):
        return False
    return abs(run.start() - words.start()) + abs(run.end() - words.end()) <= OVERHANG


def _is_lone_value(text: str) -> bool:
    """In a table of a single column, a line of stars is a row that overflowed."""
    line = Line(0, text, " ")
    return line.width == 1 and line.has_values and not is_rule(text)


def _may_be_a_row(lines: Sequence[str], k: int) -> bool:
    """Whether these stars share their line, or have a header above or a lone value below."""
    if lines[k].strip(" *\t\r") or Line(0, lines[k - 1], " ").is_padded:
        return True
    return any(map(_is_lone_value, lines[k + 1 : k + 2]))


def underline_of(lines: Sequence[str], number: int) -> str | None:
    """The mark that underlines this line, which counts from 1."""
    below = lines[number] if number < len(lines) else ""
    if is_rule(below) and _underlines(below, lines[number - 1]):
        return below.strip()[0]
    return None


def is_next_title(lines: Sequence[str], number: int, title: int) -> bool:
    """Whether a line's underline or frame shows it to have the rank of a title above it."""
    rank = _rank(lines, title)
    if rank is None or _rank(lines, number) != rank:
        return False
    if rank == RULED_STAR:
        return True
    if _heads_a_row(lines, Line(number, lines[number - 1], " ")):
        return False
    # Dashes and frames also mark subtitles, which would follow with no remark between.
    return rank == "=" or _has_remark_between(lines, number, title)


def may_be_next_title(lines: Sequence[str], number: int, title: int) -> bool:
    """Whether nothing but its letter case speaks for a line's being the subtitle of a title."""
    line = Line(number, lines[number - 1], " ")
    own = lines[title - 1]
    if _rank(lines, number) != _rank(lines, title):
        return False
    if not is_set_like(line.text.lower(), own.lower()):
        return False
    if is_sentence(line.text) or line.is_padded:
        return False
    # Where a blank line sets titles off, what follows without one belongs to the title above.
    if _follows_a_blank(lines, title) and not _follows_a_blank(lines, number):
        return False
    # A subtitle such as "Load case 2" adds the step that its title lacks.
    adds_a_step = line.has_values and not Line(title, own, " ").has_values
    return not adds_a_step or _has_remark_between(lines, number, title)


def _has_remark_between(lines: Sequence[str], number: int, title: int) -> bool:
    return any(map(is_sentence, lines[title : number - 1]))


def _follows_a_blank(lines: Sequence[str], number: int) -> bool:
    return number > 1 and not lines[number - 2].strip()


def has_empty_section(lines: Sequence[str], title: int) -> bool:
    """Whether the next title follows this one, with no number between.

    A plain line shows no rank, and may as well be a subtitle.
    """
    for number in range(title + 1, len(lines) + 1):
        if is_next_title(lines, number, title):
            return True
        line = Line.guessed(number, lines[number - 1])
        if is_message(line.text) or (line.has_values and not is_rule(line.text)):
            return False
    return False


def _rank(lines: Sequence[str], number: int) -> str | None:
    """The mark of a line's underline, or else the indent and the start of its frame."""
    text = lines[number - 1]
    frame = FRAME.match(text)
    if frame and wording(text) and not is_message(text):
        return frame[0]
    return underline_of(lines, number)


def _heads_a_row(lines: Sequence[str], line: Line) -> bool:
    """A header may be underlined like a title, and a group of columns framed like one."""
    if names_groups(line.text):
        return True
    below = next((text for text in lines[line.number :] if not is_rule(text)), "")
    row = Line.guessed(0, below)
    is_over_row = line.heads(row) or row.width == 1
    return could_be_first_row(row) and is_over_row
