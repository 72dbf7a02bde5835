"""The kinds of member, a file each. They need NumPy and SciPy alone.

To add one, derive it from `Model` in a file of its own, and import it here. The other names are
kept for old programs.
"""

from ...gp import Kernel, Trained
from .._member import Model
from .._modes import Modes, decompose, rank_for
from ._aligned import Aligned, is_curve
from ._factored import Factored
from ._gradient_kernel import GradientKernel
from ._learned_kernel import LearnedKernel
from ._modal import Modal
from ._network import Network
from ._polynomial import SparsePolynomial
from ._regimes import Regimes
from ._sampled_kernel import SampledKernel
from ._shifted_log import ShiftedLogKernel
from ._standard_kernel import StandardKernel

KINDS = sorted(Model.__subclasses__(), key=lambda kind: -kind.cost)
Fit, Process = Trained, StandardKernel
