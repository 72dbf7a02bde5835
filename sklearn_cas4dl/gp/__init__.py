"""A small library of Gaussian processes, on NumPy and SciPy. Members and goals configure it.

A `Family` is an `Embedding`, a `Kernel` and the `Prior` of their hyperparameters. Its `Loss` on
some `Observations` goes to one of three drivers: Newton's method, L-BFGS or Langevin dynamics. With
the hyperparameters that this finds, the family gives a `GaussianProcess`.

`StandardProcess` is the shortest example of all those steps.
"""

from ._combinations import (
    GradientPosterior,
    ScaledPosterior,
    ScatterPosterior,
    SumPosterior,
    scale_covariance,
)
from ._consistency import screen_gradients, wrong_inputs
from ._derivatives import Derivatives
from ._embeddings import (
    Constant,
    Embedding,
    InputWarp,
    InSeries,
    LearnedFeatures,
    Relevance,
    Scale,
    SideBySide,
    Square,
)
from ._family import Family
from ._hyperparameters import Hyperparameter, Prior
from ._intervals import Intervals, Propagated
from ._kernels import Kernel
from ._langevin import Walker, sample_by_langevin
from ._light import LightProcess, interval_process, light_process
from ._loss import Loss
from ._observations import Observations, Points
from ._posterior import FeaturePosterior, KernelPosterior, left_out_by_leverage
from ._process import GaussianProcess, Trained
from ._quasi_newton import minimize_by_lbfgs
from ._records import GP_RECORDS
from ._skew import skewed_log
from ._standard import TUNING_RUNS, StandardProcess
