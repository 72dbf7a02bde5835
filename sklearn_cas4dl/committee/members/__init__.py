"""The kinds of member, a file each. They need NumPy and SciPy alone.

To add one, derive it from `Model` in a file of its own, and import it here.
"""

from .._member import Model
from ._aligned import Aligned as Aligned
from ._learned_kernel import LearnedKernel as LearnedKernel
from ._modal import Modal as Modal
from ._network import Network as Network
from ._polynomial import SparsePolynomial as SparsePolynomial
from ._standard_kernel import StandardKernel as StandardKernel

KINDS = sorted(Model.__subclasses__(), key=lambda kind: -kind.cost)
