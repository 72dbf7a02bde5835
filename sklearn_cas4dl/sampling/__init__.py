"""Where to sample: arrays in, indices and weights out. No torch, no oracle."""

from ._christoffel import ChristoffelSampler
from ._christoffel import draw_distinct as draw_distinct
from ._christoffel import stability_constant as stability_constant
from ._feasibility import LIKELY as LIKELY
from ._feasibility import Feasibility as Feasibility
from ._tangent import DictionaryPosterior as DictionaryPosterior
from ._tangent import SmoothPrior as SmoothPrior
from ._tangent import choose_batch as choose_batch

__all__ = ["ChristoffelSampler"]
