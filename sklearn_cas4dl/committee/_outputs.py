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

FEWEST_ON_BOUND = 3
MOST_HEADROOM = 10.0  # in the logarithm, beyond the runs; it keeps extrapolation finite
SEPARATE_OUTPUTS = 4  # up to here, each output is its own function

Layout = list[tuple[Array, bool]]  # each block's positions, and whether it is a field in one unit


def split_outputs(outputs: Outputs, as_one_field: bool) -> Layout:
    everything = np.arange(outputs.size)
    if as_one_field and outputs.size > 1:
        return [(everything, True)]
    if outputs.names is None and outputs.size > FIELD_OUTPUTS:
        return [(everything, True)]
    groups = list(outputs.groups().values()) if outputs.names else []
    fields = [np.array(group) for group in groups if len(group) > SEPARATE_OUTPUTS]
    loose = np.setdiff1d(everything, np.concatenate([everything[:0], *fields]))
    numbers = list(loose[:, None]) if len(loose) <= SEPARATE_OUTPUTS else [loose]
    return [(part, False) for part in numbers] + [(part, True) for part in fields]


def check_coordinates(coordinates: Any) -> Array | None:
    if coordinates is None:
        return None
    try:
        values = np.asarray(coordinates, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    is_valid = values.ndim in (1, 2) and np.isfinite(values).all()
    if not is_valid or (values.ndim == 1 and len(np.unique(values)) < len(values)):
        raise ValueError(
            "coordinates must hold one finite position for each output of a curve, none of them "
            f"twice; got {coordinates!r:.200}."
        )
    return values


def coordinates_of(positions: Array, outputs: Outputs, given: Array | None) -> Array | None:
    """Say where a block's outputs lie, if they may be a curve: as given, or else in their order."""
    if given is not None and len(given) == len(positions):
        return given if given.ndim == 1 else None
    is_flat = sum(size > 1 for size in outputs.shape) <= 1
    return np.arange(len(positions), dtype=np.float64) if is_flat else None


def check_bounds(bounds: Any, n_outputs: int | None) -> tuple[Array, Array]:
    """Return the lower and the upper limits, which are infinite where none is given."""
    try:
        low, high = (None, None) if bounds is None else bounds
        limits = [np.array(side, dtype=object).ravel() for side in (low, high)]
        low, high = (
            np.where(np.equal(side, None), unlimited, side).astype(np.float64)  # type: ignore[call-overload]
            for side, unlimited in zip(limits, (-np.inf, np.inf), strict=True)
        )
        size = n_outputs or max(len(low), len(high))
        low, high = np.broadcast_to(low, size), np.broadcast_to(high, size)
    except (TypeError, ValueError):
        low = high = np.array([np.nan])
    if not (low < high).all():
        raise ValueError(
            "bounds must be (low, high) with low < high. Each is None, a number, or one number an "
            f"output; got {bounds!r:.200}."
        )
    return low, high


def saturation(Y: Array, points: Array) -> tuple[float, float]:
    """Return the least and the greatest value, where several distinct points sit exactly on them.

    Rounded or integer outputs tie anywhere, so an extreme must tie far more often than the rest.
    """
    Y = Y[:, np.ptp(Y, axis=0) > 0]
    if not Y.size:
        return -np.inf, np.inf
    values, counts = np.unique(Y, return_counts=True)
    usual, limits = counts[1:-1].max(initial=1), []
    for value, count, none in (values[0], counts[0], -np.inf), (values[-1], counts[-1], np.inf):
        n_points = len(np.unique(points[(value == Y).any(1)]))
        limits.append(value if n_points >= FEWEST_ON_BOUND and count > 2 * usual else none)
    return limits[0], limits[1]


def with_saturation(
    bounds: tuple[Array, Array], Y: Array, points: Array, layout: Layout
) -> tuple[Array, Array]:
    """Infer the limits that were not given. The outputs of a field share theirs."""
    groups = []
    for positions, is_field in layout:
        groups += [positions] if is_field else list(positions[:, None])
    least, most = np.full(Y.shape[1], -np.inf), np.full(Y.shape[1], np.inf)
    for group in groups:
        varying = group[np.ptp(Y[:, group], axis=0) > 0]
        least[varying], most[varying] = saturation(Y[:, group], points)
    low = np.where(np.isfinite(bounds[0]), bounds[0], np.minimum(least, bounds[1]))
    high = np.where(np.isfinite(bounds[1]), bounds[1], np.maximum(most, low))
    return low, high


@dataclass(frozen=True)
class Targets(Caching):
    signs: Array | None  # of each output, if their logarithms are learned
    log_range: Array | None  # the least and the greatest logarithm that is predicted
    low: Array
    high: Array

    @classmethod
    def of(cls, Y: Array, relative: bool, low: Array, high: Array, labels: list[str]) -> "Targets":
        if not relative:
            return cls(None, None, low, high)
        signs = np.sign(Y[0])
        if not (same := (Y * signs > 0).all(0)).all():
            k = int(same.argmin())
            raise ValueError(
                f"error='relative' needs outputs of one sign, but {labels[k]} runs from "
                f"{Y[:, k].min():.3g} to {Y[:, k].max():.3g}. Use error='spread'; no run is lost."
            )
        logs = np.log(Y * signs)
        log_range = np.array([logs.min(0) - MOST_HEADROOM, logs.max(0) + MOST_HEADROOM])
        return cls(signs, log_range, low, high)

    def learned(self, Y: Array) -> Array:
        return Y if self.signs is None else np.log(Y * self.signs)

    def learned_piece(self, positions: Array, columns: Array) -> Piece:
        """Do as `learned` does to the outputs at ``positions``, which are in these ``columns``."""
        if self.signs is None or self.log_range is None:
            return Map(columns=columns)
        return Map(
            "log", columns, factor=self.signs[positions], low=np.exp(self.log_range[0, positions])
        )

    @cached_property
    def piece(self) -> Piece:
        """From what is learned to the outputs."""
        clip = Map(low=self.low, high=self.high)
        if self.signs is None or self.log_range is None:
            return clip
        low, high = self.log_range
        return Chain([Map("exp", low=low, high=high, scale=self.signs), clip])
