"""Where to sample: arrays in, indices and weights out. No torch, no oracle."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from ._christoffel import ChristoffelSampler, draw_distinct, stability_constant
    from ._feasibility import FEASIBILITY_RECORDS, LIKELY, Feasibility
    from ._feasibility_fit import learn_feasibility
    from ._priors import DictionaryPosterior, SmoothPrior
    from ._tangent import choose_batch

# The names load on first use, so that a stored `Feasibility` can be read without scikit-learn.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "_christoffel": ["ChristoffelSampler", "draw_distinct", "stability_constant"],
        "_feasibility": ["FEASIBILITY_RECORDS", "LIKELY", "Feasibility"],
        "_feasibility_fit": ["learn_feasibility"],
        "_priors": ["DictionaryPosterior", "SmoothPrior"],
        "_tangent": ["choose_batch"],
    },
)

__all__ = ["ChristoffelSampler"]
