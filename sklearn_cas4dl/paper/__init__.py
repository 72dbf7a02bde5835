"""The experiments of the CAS4DL paper."""

from ._experiments import run_experiments
from ._protocol import FUNCTIONS, GRID_SIZES, SCHEDULE, published_grid, published_protocol

__all__ = [
    "FUNCTIONS",
    "GRID_SIZES",
    "SCHEDULE",
    "published_grid",
    "published_protocol",
    "run_experiments",
]
