"""The rules that prepare data for a model, shared by the committee, the goals and the loop."""

from ._angles import Circle, count_turns, nearest_turns, propose_circle
from ._jumps import Gap, find_gap, upper_side
from ._logarithms import allows_logarithm, common_sign, suits_logarithm
from ._modes import Modes, decompose, rank_for
from ._outliers import FIRST_RUNS, is_outlier, largest_ordinary, usual_distance
from .warps import Asinh, Identity, Log, LogTail, Warp, propose_warps, warp_kinds, warp_records
