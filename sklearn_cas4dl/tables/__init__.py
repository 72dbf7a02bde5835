"""The boundary between users' tables and our float arrays. No other part knows of pandas."""

from ._answers import read_outputs, read_run
from ._columns import Columns, Encoded
from ._frames import collected, column_names, is_frame, split_rows, take_rows
from ._gradients import read_gradient, read_gradients, snapshot
from ._numbers import to_floats
from ._outputs import Outputs, Results
