"""Finding the text that a misspelt title was meant to be."""

import re
from difflib import get_close_matches

from ._lines import Line, is_message, is_sentence

LETTERS = re.compile(r"[^\W\d_]+")
PART = re.compile(r"[^\W\d_]+|\d+|[^\w\s-]")  # a word, a number or a mark
GAP = r"[ \t_-]*"
LIKENESS = 0.8  # difflib's ratio for a word of five letters with one of them wrong


def near_match(title: str, text: str) -> Line | None:
    """The first line that has a title but for its letter case, its marks or slips in its words.

    Numbers and first letters must agree, as they tell "Well 1" from "Well 2" and "loading" from
    "unloading". A sentence such as "No spill occurred." is no title.
    """
    parts = PART.findall(title.lower())
    if not parts:
        return None
    text_in_lower_case = text.lower()
    words = set(LETTERS.findall(text_in_lower_case))
    pattern = GAP.join(_spellings(part, words) for part in parts)
    # A single word is too common to count anywhere but at the start of a line.
    start = r"(?<!\w)" if len(LETTERS.findall(title)) > 1 else r"^\W*"
    near = re.compile(rf"{start}{pattern}(?!(?<=\w)\w)")
    for number, printed in enumerate(text.split("\n"), 1):
        if near.search(printed.lower()) and not (is_sentence(printed) or is_message(printed)):
            return Line(number, printed, " ")
    return None


def _spellings(part: str, words: set[str]) -> str:
    """A pattern for this part of a title, and for those printed ``words`` that are nearly it."""
    if part.isdigit():
        return part
    if not LETTERS.fullmatch(part):
        return r"[^\w\s]"
    candidates = [word for word in words if word[0] == part[0]]
    close = get_close_matches(part, candidates, cutoff=LIKENESS)
    shuffled = [word for word in candidates if sorted(word) == sorted(part)]
    return f"(?:{'|'.join([part, *close, *shuffled])})"
