"""Test problems: the paper's functions, engineering models and a parametric PDE."""

from ._diffusion import ParametricDiffusion
from ._engineering import (
    BOREHOLE_BOUNDS,
    ISHIGAMI_BOUNDS,
    PISTON_BOUNDS,
    borehole,
    ishigami,
    piston,
)
from ._functions import f1, f2, f3, f4

__all__ = [
    "BOREHOLE_BOUNDS",
    "ISHIGAMI_BOUNDS",
    "PISTON_BOUNDS",
    "ParametricDiffusion",
    "borehole",
    "f1",
    "f2",
    "f3",
    "f4",
    "ishigami",
    "piston",
]
