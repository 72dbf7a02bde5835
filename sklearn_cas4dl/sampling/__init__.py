"""Where to sample: arrays in, indices and weights out. No torch, no oracle."""

from ._christoffel import ChristoffelSampler, stability_constant
from ._distinct import draw_distinct
from ._priors import DictionaryPosterior, SmoothPrior
from ._tangent import choose_batch

__all__ = [
    "ChristoffelSampler",
    "DictionaryPosterior",
    "SmoothPrior",
    "choose_batch",
    "draw_distinct",
    "stability_constant",
]
