"""A trained committee."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.typing import Array
from ..surrogate import Chain, Join, Map, Piece
from ._arrivals import Arrivals
from ._block import Block
from ._features import Features
from ._modal import Modal
from ._panel import Panel
from ._targets import Targets


@dataclass(frozen=True)
class Committee(Caching):
    """Its pieces take rows of features, followed by the baseline's prediction and error bar."""

    features: Features
    targets: Targets
    blocks: list[Block]
    arrivals: Arrivals
    importances: Array  # turn each block's squared error into its share of the whole

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.concatenate([block.positions for block in self.blocks]))

    @cached_property
    def _to_learned_units(self) -> Piece:
        units = np.concatenate([np.full(len(b.positions), b.unit) for b in self.blocks])
        in_order = (np.diff(self._order) > 0).all()
        return Map(columns=None if in_order else self._order, scale=units[self._order])

    @cached_property
    def piece(self) -> Piece:
        panels = [block.panel.piece for block in self.blocks]
        joined = panels[0] if len(panels) == 1 else Join(panels)
        return Chain([joined, self._to_learned_units, self.targets.piece])

    def mean_and_std(self, X: Array) -> tuple[Array, Array]:
        means, variances = zip(*(b.panel.mean_and_variance(X) for b in self.blocks), strict=True)
        mean = self.targets.piece(self._to_learned_units(np.hstack(means)))
        std = self._to_learned_units(np.sqrt(np.hstack(variances)))
        return mean, std if self.targets.signs is None else std * np.abs(mean)

    @property
    def scalar_panels(self) -> list[Panel]:
        """The panel of each single output, and of each mode of a field."""
        panels = []
        for block in self.blocks:
            modal = [
                member.model for member in block.panel.ranked if isinstance(member.model, Modal)
            ]
            panels += modal[0].panels if modal else [block.panel]
        return panels
