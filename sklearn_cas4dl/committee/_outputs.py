"""How the outputs are learned: which go together, on what scale, and within what bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.caching import Caching
from .._core.norms import FIELD_OUTPUTS
from .._core.typing import Array
from ..surrogate import Chain, Map, Piece
from ..tables import Outputs
from ..transforms import common_sign
from ._angles import Angles
from ._member import MOST_HEADROOM

# A limit is inferred only if so many distinct points sit exactly on it.
FEWEST_ON_BOUND = 3
# Up to so many outputs each get an ensemble of their own.
SEPARATE_OUTPUTS = 4

Layout = list[tuple[Array, bool]]  # each block's positions, and whether it is a field in one unit


def split_outputs(outputs: Outputs, as_one_field: bool) -> Layout:
    """Give a block to each named curve or field, and to each other output if those are few."""
    everything = np.arange(outputs.size)
    if as_one_field and outputs.size > 1:
        return [(everything, True)]
    if outputs.names is None and outputs.size > FIELD_OUTPUTS:
        return [(everything, True)]

    fields: Layout = []
    others = everything
    if outputs.names:
        for group in outputs.groups().values():
            if len(group) > SEPARATE_OUTPUTS:
                fields.append((np.array(group), True))
                others = np.setdiff1d(others, group)
    if len(others) > SEPARATE_OUTPUTS:
        return [(others, False), *fields]
    numbers: Layout = [(np.array([position]), False) for position in others]
    return numbers + fields


def check_coordinates(coordinates: Any) -> Array | None:
    if coordinates is None:
        return None
    try:
        values = np.asarray(coordinates, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    is_valid = values.ndim in (1, 2) and np.isfinite(values).all()
    has_repeats = values.ndim == 1 and len(np.unique(values)) < len(values)
    if not is_valid or has_repeats:
        raise ValueError(
            "coordinates must hold one finite position for each output of a curve, none of them "
            f"twice; got {coordinates!r:.200}."
        )
    return values


def coordinates_of(positions: Array, outputs: Outputs, given: Array | None) -> Array | None:
    """Say where a block's outputs lie, if they may be a curve: as given, or else in their order."""
    if given is not None and len(given) == len(positions):
        return given if given.ndim == 1 else None
    n_axes = sum(size > 1 for size in outputs.shape)
    if n_axes > 1:
        return None
    return np.arange(len(positions), dtype=np.float64)


def check_bounds(bounds: Any, n_outputs: int | None) -> tuple[Array, Array]:
    """Return the lower and the upper limits, which are infinite where none is given."""
    try:
        given_low, given_high = (None, None) if bounds is None else bounds
        low = _read_limits(given_low, -np.inf)
        high = _read_limits(given_high, np.inf)
        size = n_outputs or max(len(low), len(high))
        low = np.broadcast_to(low, size)
        high = np.broadcast_to(high, size)
        is_valid = bool((low < high).all())
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            "bounds must be (low, high) with low < high. Each is None, a number, or one number an "
            f"output; got {bounds!r:.200}."
        )
    return low, high


def _read_limits(side: Any, unlimited: float) -> Array:
    limits = np.array(side, dtype=object).ravel()
    return np.array([unlimited if limit is None else limit for limit in limits], dtype=np.float64)


def saturation(Y: Array, points: Array) -> tuple[float, float]:
    """Return the least and the greatest value, where several distinct points sit exactly on them.

    Rows with equal labels in ``points`` count as one. Rounded or integer outputs tie anywhere, so
    an extreme must also occur more than twice as often as any value between the two.
    """
    Y = Y[:, np.ptp(Y, axis=0) > 0]
    if not Y.size:
        return -np.inf, np.inf
    values, counts = np.unique(Y, return_counts=True)
    usual_count = counts[1:-1].max(initial=1)

    def is_limit(end: int) -> bool:
        is_on_it = (values[end] == Y).any(1)
        n_points = len(np.unique(points[is_on_it]))
        return n_points >= FEWEST_ON_BOUND and counts[end] > 2 * usual_count

    low = values[0] if is_limit(0) else -np.inf
    high = values[-1] if is_limit(-1) else np.inf
    return low, high


def with_saturation(
    bounds: tuple[Array, Array], Y: Array, points: Array, layout: Layout
) -> tuple[Array, Array]:
    """Infer the limits that were not given. The outputs of a field share theirs."""
    groups = []
    for positions, is_field in layout:
        if is_field:
            groups.append(positions)
        else:
            groups.extend(positions[:, None])
    least = np.full(Y.shape[1], -np.inf)
    most = np.full(Y.shape[1], np.inf)
    for group in groups:
        varying = group[np.ptp(Y[:, group], axis=0) > 0]
        least[varying], most[varying] = saturation(Y[:, group], points)

    given_low, given_high = bounds
    low = np.where(np.isfinite(given_low), given_low, np.minimum(least, given_high))
    high = np.where(np.isfinite(given_high), given_high, np.maximum(most, low))
    return low, high


@dataclass(frozen=True)
class Targets(Caching):
    """Maps the outputs to what is learned and back: ``y`` itself, or ``log(sign * y)``."""

    signs: Array | None  # of each output, if their logarithms are learned
    log_range: Array | None  # the least and the greatest logarithm that is predicted
    low: Array  # the limits that predictions keep to
    high: Array
    shifts: Array | None = None  # of the logarithms, which make a prediction the noisy runs' mean
    angles: Angles | None = None  # which are learned unwrapped, and never as logarithms

    @property
    def bounds(self) -> Array:
        return np.array([self.low, self.high])

    @classmethod
    def of(cls, Y: Array, relative: bool, low: Array, high: Array, labels: list[str]) -> "Targets":
        if not relative:
            return cls(None, None, low, high)
        signs = np.array([common_sign(column) for column in Y.T])
        if not signs.all():
            k = int(np.flatnonzero(signs == 0)[0])
            raise ValueError(
                f"error='relative' needs outputs of one sign, but {labels[k]} runs from "
                f"{Y[:, k].min():.3g} to {Y[:, k].max():.3g}. Use error='spread'; no run is lost."
            )
        logs = np.log(Y * signs)
        log_range = np.array([logs.min(0) - MOST_HEADROOM, logs.max(0) + MOST_HEADROOM])
        return cls(signs, log_range, low, high)

    def learned(self, Y: Array) -> Array:
        if self.signs is None:
            return Y
        return np.log(Y * self.signs)

    def std_as_given(self, std: Array, mean: Array) -> Array:
        """Convert a standard deviation of what is learned. To first order, dy = y d(log y)."""
        if self.signs is None:
            return std
        return std * np.abs(mean)

    def learned_piece(self, positions: Array, columns: Array) -> Piece:
        """Do as `learned` does to the outputs at ``positions``, which are in these ``columns``."""
        if self.signs is None or self.log_range is None:
            return Map(columns=columns)
        floors = np.exp(self.log_range[0, positions])
        return Map("log", columns, factor=self.signs[positions], low=floors)

    @cached_property
    def piece(self) -> Piece:
        """From what is learned to the outputs."""
        clip = Map(low=self.low, high=self.high)
        if self.angles is not None:
            return Chain([self.angles.piece, clip])
        if self.signs is None or self.log_range is None:
            return clip
        low, high = self.log_range
        scale = self.signs
        if self.shifts is not None:
            scale = scale * np.exp(self.shifts)
        return Chain([Map("exp", low=low, high=high, scale=scale), clip])
