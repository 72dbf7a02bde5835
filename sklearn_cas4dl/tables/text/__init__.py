"""Tables in text, as solvers print them and people save them. A ValueError says a clause."""

from ._cells import find_columns, loose, plain, split_cells, uncommented
from ._encoding import decode, unicode_encoding
from ._numbers import is_number, leading_number, to_number

__all__ = [
    "decode",
    "find_columns",
    "is_number",
    "leading_number",
    "loose",
    "plain",
    "split_cells",
    "to_number",
    "uncommented",
    "unicode_encoding",
]
