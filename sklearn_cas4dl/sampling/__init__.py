"""Where to sample: arrays in, indices and weights out. No torch, no oracle."""

from ._christoffel import ChristoffelSampler, draw_distinct, stability_constant
from ._feasibility import LIKELY, Feasibility
from ._priors import DictionaryPosterior, SmoothPrior
from ._tangent import choose_batch

__all__ = ["ChristoffelSampler"]
