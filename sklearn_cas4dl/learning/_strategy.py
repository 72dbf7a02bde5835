"""What a study spends its runs on: the whole pool, or a goal.

All that differs between the two is behind `Strategy`. See _pool_strategy.py and _goal_strategy.py.
"""

from abc import ABC, abstractmethod

from .._core.typing import Array, Posterior
from ..gp import SumPosterior
from ..journal import Choice
from ..sampling import SmoothPrior
from ..tables import Outputs
from ._pool import Pool
from ._study import Study

# A point that will probably fail has this weight, so it is chosen only if no other is left.
LAST_RESORT = 1e-9


class Strategy(ABC):
    """Chooses the runs, and says how they are learned from. It lives for one call of a study."""

    #: Whether `check_outputs` may refuse, so that the first run should be made alone.
    checks_outputs = False
    #: Whether it has its own view of how large a round should be.
    sizes_rounds = False
    #: Whether the last choice was empty although there were candidates.
    has_converged = False

    def __init__(self, study: Study) -> None:
        self.study = study

    def check_outputs(self, outputs: Outputs | None) -> None:  # noqa: B027
        """Raise if the study's inputs, or these outputs, do not suit it."""

    # Choosing

    @property
    @abstractmethod
    def may_exceed_pool(self) -> bool:
        """Whether it can spend a budget that is larger than the pool."""

    @property
    def may_repeat(self) -> bool:
        """Whether it repeats points of a noisy simulator, or may yet find reason to."""
        return False

    @abstractmethod
    def split_budget(self, budget: int, takes_whole_pool: bool) -> list[int]:
        """Return the total of runs after each round, for a user who gave only a budget."""

    def limit_round(self, size: int, budget: int, n_workers: int) -> int:
        """Return the size of the next round, given what `split_budget` allows it."""
        return size

    @abstractmethod
    def choose(self, n_samples: int, pool: Pool) -> Choice:
        """Choose up to ``n_samples`` points, given the runs that are pending."""

    # Training

    @abstractmethod
    def review_results(self) -> None:
        """Warn of results that should not be taken at face value."""

    def is_training_due(self) -> bool:
        return True

    def weigh(self, draws: Array) -> Array:
        """Return the successful runs' weights in training, given how often each was drawn."""
        return draws

    @property
    def needs_sampler(self) -> bool:
        """Whether each round has the dictionary orthonormalised on the whole grid in any case."""
        return False

    # Answering

    @property
    def is_answer_stale(self) -> bool:
        """Whether `choose` needs a call of `update_answer` first."""
        return False

    @abstractmethod
    def update_answer(self, is_final: bool) -> None:
        """Bring the study's answer up to date with the runs and the learner."""

    @property
    def warnings(self) -> list[Warning]:
        """Why the latest answer may be wrong."""
        return []

    @property
    @abstractmethod
    def error_key(self) -> str:
        """The entry of a record of the history that ``target_error`` is compared with."""


def space_filling_prior(study: Study, points: Array) -> Posterior:
    """Return a smooth prior, whose variance falls most when runs spread evenly over the points."""
    warp = study.learner.warp
    return SumPosterior([(1.0, SmoothPrior(warp(points)))], warp)
