"""What a kind of member is told when it is asked for members."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..transforms import Warp
from ._inputs import Views
from ._member import Member
from ._model import Model, Subject
from ._training_set import TrainingSet


class Tier(IntEnum):
    """How much a function matters, which decides how many members it gets."""

    SMALL = 1
    MEDIUM = 2
    LARGE = 3  # the leading modes, and every number or field


@dataclass(frozen=True)
class LearningTask:
    subject: Subject
    tier: Tier
    data: TrainingSet
    views: Views
    warps: list[Warp | None]  # under which the output may be learned; the first, None, is as it is
    n_networks: int
    hybrid: bool
    rng: np.random.Generator

    def seed(self) -> int:
        return int(self.rng.integers(2**31))

    @property
    def has_baseline(self) -> bool:
        return self.views.correction is not None

    def with_baseline(self, name: str, model: Model, corrects: bool, sees: bool) -> Member:
        """Make a member that learns the difference from the baseline, or has it as an input."""
        views = self.views
        assert views.correction is not None and views.informed is not None
        view = views.both
        if corrects:
            name += ", corrects the baseline"
        if sees:
            name += ", sees the baseline"
            view = views.informed
        return Member(name, model, view, correction=replace(views.correction, subtracts=corrects))
