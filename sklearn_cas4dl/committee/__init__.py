"""`CommitteeRegressor`: networks, kernels and polynomials. Knows nothing of sampling."""

from ._inputs import Inputs
from ._kernels import Kernel
from ._member import Member, Network
from ._modes import Modes
from ._panel import Panel
from ._polynomial import Polynomial
from ._process import Process
from ._regressor import CommitteeRegressor

STORED = (CommitteeRegressor, Inputs, Kernel, Member, Modes, Network, Panel, Polynomial, Process)

__all__ = ["CommitteeRegressor"]
