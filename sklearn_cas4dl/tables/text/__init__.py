"""Tables in text, as solvers print them and people save them. A ValueError says a clause."""

from ._cells import find_columns, loose, plain, split_cells, uncommented
from ._encoding import decode, unicode_encoding
from ._lines import is_message, numbers_among
from ._numbers import is_number, leading_number, to_number
from ._printed import Match, find_tables

__all__ = [
    "Match",
    "decode",
    "find_columns",
    "find_tables",
    "is_message",
    "is_number",
    "leading_number",
    "loose",
    "numbers_among",
    "plain",
    "split_cells",
    "to_number",
    "uncommented",
    "unicode_encoding",
]
