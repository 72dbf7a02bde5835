"""What members may look at."""

from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ..surrogate import INPUT_STD, Chain, Join, Layer, Map, Piece, Scaling
from ._correction import Correction
from ._features import Features
from .members import decompose

BASELINE_MODES = 3  # of a field's baseline, which members get as inputs


@dataclass(frozen=True)
class Views:
    """Pieces that take a row of features, followed by the baseline's prediction and error bar."""

    main: Piece
    both: Piece  # with the raw form of each logged input too
    informed: Piece | None = None  # the main features and a summary of the baseline
    correction: Correction | None = None

    @classmethod
    def of(cls, features: Features, has_baseline: bool) -> "Views":
        def first(count: int) -> Map:
            is_everything = count == features.n_all and not has_baseline
            return Map() if is_everything else Map(columns=np.arange(count))

        return cls(first(features.n_main), first(features.n_all))

    def with_baseline(self, values: Piece, stds: Piece, sample: Array) -> "Views":
        """Add a baseline, whose summary is scaled to this sample of rows."""
        outputs = values(sample)
        if outputs.shape[1] == 1:
            summary: Piece = Scaling.of(outputs, None, INPUT_STD).apply_piece()
        else:
            modes = decompose(outputs, np.ones(len(outputs)), None, 1e-3, None).leading(
                BASELINE_MODES
            )
            duals = modes.duals * INPUT_STD / (modes.coefficients(outputs)[:, 0].std() or np.inf)
            summary = Layer(duals, -modes.center @ duals)
        informed = Join([self.main, Chain([values, summary])])
        return Views(self.main, self.both, informed, Correction(self.main, values, stds, True))
