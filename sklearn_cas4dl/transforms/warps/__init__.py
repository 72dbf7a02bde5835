"""Maps from an output to the scale on which a model learns it, a file each."""

from ._asinh import Asinh
from ._identity import Identity
from ._log import Log
from ._log_tail import LogTail
from ._warp import Warp, propose_warps, warp_kinds, warp_records
