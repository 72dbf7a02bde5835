"""Gaussian processes: kernels, the likelihood and the posterior. They need NumPy and SciPy alone.

`Likelihood` and `KernelPosterior` see only covariances and noise, a row an observation. They do not
ask whether a row is a value or a derivative: that is for the kernel that fills the matrix.
"""

from ._classifier import SignProcess, classify
from ._consistency import screen_gradients, wrong_inputs
from ._derivatives import Derivatives
from ._hermite import HermiteKernel, noise_shapes
from ._intervals import IntervalProcess
from ._kernels import Kernel, radial
from ._langevin import Walker, walk
from ._light import LightProcess
from ._light_derivatives import light_process
from ._likelihood import Likelihood
from ._posterior import (
    FeaturePosterior,
    GradientPosterior,
    KernelPosterior,
    ScaledPosterior,
    SumPosterior,
    left_out_by_leverage,
)
from ._process import GaussianProcess, Observations, Trained
from ._records import GP_RECORDS
from ._tuning import tune
