"""Tables in text, as solvers print them and people save them. A ValueError says a clause."""

from ._cells import find_columns, loose, plain, plain_unit, split_cells, uncommented
from ._encoding import CODE_PAGE, decode, encoding_of, tidy
from ._lines import is_message, is_rule, numbers_among, past_leader
from ._near import near_match
from ._numbers import is_number, leading_number, to_number
from ._positions import Positions, is_time, read_positions
from ._printed import Match, find_tables
from ._rows import row_named
from ._titles import has_empty_section, with_stars_ruled
from ._units import printed_unit, unit_in
from ._wrapped import refuse_wrapped
