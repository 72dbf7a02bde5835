"""Fitted functions as plain arrays, and their values in NumPy, torch and C."""

from ._combinations import Chain, Join, Product, Sum
from ._hermite import HermiteExpansion
from ._kernel import KernelExpansion, correlation, squared_distances
from ._layer import Layer
from ._map import Map
from ._piece import Piece
from ._polynomial import Polynomial, legendre_basis
from ._profiles import PROFILES
from ._resample import Resample
from ._scaling import INPUT_STD, Scaling, indicators, numeric_columns, one_hot
from ._shift import Shift
from ._surrogate import (
    SURROGATE_DOCUMENT,
    SURROGATE_RECORDS,
    NoSurrogate,
    Surrogate,
    as_module,
    read_surrogate,
)

__all__ = ["Surrogate"]
