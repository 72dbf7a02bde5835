"""The outputs that are learned together: one number, one curve or field, or many numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .._core.norms import FIELD_OUTPUTS
from .._core.typing import Array
from ..surrogate import Chain, Map, Scaling
from ..tables import Outputs
from ._features import Features
from ._lesson import Lesson
from ._panel import Panel
from ._targets import Targets
from ._views import Views

SEPARATE_OUTPUTS = 4  # up to here, each output is its own function

Layout = list[tuple[Array, bool]]  # each block's positions, and whether it is a field in one unit


@dataclass(frozen=True)
class Block:
    positions: Array  # among the outputs
    is_field: bool  # else each output has a unit of its own
    unit: float  # divides the outputs, so that their squares stay in range
    views: Views
    panel: Panel = field(default_factory=Panel)

    @classmethod
    def new(
        cls, positions: Array, is_field: bool, whole: Lesson, features: Features, targets: Targets
    ) -> "Block":
        """Start a block for some of the outputs of ``whole``."""
        unit = float(np.abs(whole.Y[:, positions]).max()) or 1.0
        has_baseline = whole.X.shape[1] > features.n_all
        views = Views.of(features, has_baseline)
        if has_baseline:
            columns = features.n_all + positions
            values = Chain([targets.learned_piece(positions, columns), Map(factor=1 / unit)])
            stds = Map(columns=columns + whole.Y.shape[1], factor=1 / unit)
            views = views.with_baseline(values, stds, np.vstack([whole.reference, whole.X]))
        return cls(positions, is_field, unit, views)

    def gram_for(self, Y: Array, weights: Array, given: Any, of_logarithms: bool) -> Any:
        """Return the inner product in which its outputs ``Y`` are learned."""
        if len(self.positions) == 1:
            return None
        if given is not None or self.is_field or of_logarithms:
            return given
        return sparse.diags_array(Scaling.of(Y, weights).factor ** 2).tocsr()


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
