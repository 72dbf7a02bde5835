"""The kinds of member, a file each. They need NumPy and SciPy alone.

To add one, derive it from `Model` in a file of its own, and import it here.
"""

from .._model import Model
from ._aligned import Aligned
from ._boxes import BoxSum
from ._factored import Factored
from ._gradient_kernel import GradientKernel
from ._modal import Modal
from ._network import Network
from ._noisy_kernel import NoisyKernel
from ._polynomial import SparsePolynomial
from ._regimes import Regimes
from ._retired import Retired
from ._sampled_kernel import SampledKernel
from ._screened import Screened
from ._standard_kernel import StandardKernel
from ._trend_kernel import TrendKernel
from ._wide_network import WideNetwork

KINDS = sorted(Model.__subclasses__(), key=lambda kind: -kind.cost)
