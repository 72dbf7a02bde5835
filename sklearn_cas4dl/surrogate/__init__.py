"""Fitted functions as plain arrays, and their values in NumPy, torch and C."""

from ._combinations import Chain, Join, Product, Sum
from ._hermite import HermiteExpansion, declines
from ._kernel import KernelExpansion, correlation
from ._layer import Layer
from ._map import Map
from ._piece import Piece
from ._polynomial import Polynomial, legendre_basis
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
