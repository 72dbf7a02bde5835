"""What each kind of member provides: a `Model`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from .._core.caching import Caching
from .._core.norms import TINY
from .._core.typing import Array, Posterior
from ..gp import Trained
from ..storage import Record
from ..surrogate import Piece
from ._training_set import TrainingSet

if TYPE_CHECKING:
    from ._member import Member
    from ._task import LearningTask

# What an ensemble learns: a single output, one mode of a field, or a whole curve or field.
Subject = Literal["number", "mode", "field"]


class Model(Caching):
    """A kind of member. It never changes: `fit` gives a new one, which may start from this one.

    A subclass provides `fit`, `piece`, `posterior` and `records`, and says through `propose` or
    `n_starts` which members to make of it. The committee asks, and never tests a type.
    """

    #: The subjects that it is asked to propose members for.
    learns: ClassVar[tuple[Subject, ...]] = ("number",)
    #: The time that it trains for, in standard kernels. The dearest jobs start first.
    cost: ClassVar[float] = 1.0
    #: Whether ``hybrid=False`` leaves it out.
    needs_hybrid: ClassVar[bool] = True
    #: Whether it holds ensembles of its own. Then it trains in the main process, with a trainer.
    has_ensembles: ClassVar[bool] = False
    #: Whether its training set should have the runs' derivatives.
    uses_derivatives: ClassVar[bool] = False

    @classmethod
    def propose(cls, task: "LearningTask") -> list["Member"]:
        """Propose untrained members. One that the ensemble has by that name is continued."""
        return []

    @classmethod
    def n_starts(cls, task: "LearningTask") -> int:
        """Count the members to keep from random starts. Each round restarts the worst."""
        return 0

    @classmethod
    def start(cls, task: "LearningTask", others: list["Member"]) -> "Member":
        """Make a member from a random start, to join the ``others`` of its kind."""
        raise NotImplementedError

    @classmethod
    def records(cls) -> list[Record]:
        """Declare how it is stored, with any class that it alone holds."""
        raise NotImplementedError

    def fit(self, data: TrainingSet, effort: float) -> Trained:
        """Return a new, trained model. An ``effort`` of 1 is the usual number of steps."""
        raise NotImplementedError

    @cached_property
    def piece(self) -> Piece:
        """The prediction, which is also what is frozen and exported."""
        raise NotImplementedError

    @cached_property
    def posterior(self) -> Posterior:
        """The uncertainty of one output up to a factor, or of all together."""
        raise NotImplementedError

    def run_variance(self, X: Array) -> Array:
        """Return the variance of a new run: one column up to a factor an output, or them all."""
        return (self.posterior.variance(X) + self.posterior.noise)[:, None]

    def noise_variance(self, X: Array) -> Array:
        """Return the part of `run_variance` that is the simulator's noise."""
        share = self.posterior.noise / (self.posterior.variance(X) + self.posterior.noise + TINY)
        return share[:, None] * self.run_variance(X)

    @property
    def takes_directions(self) -> bool:
        """Whether the gradients' leading directions join its inputs."""
        return not self.has_ensembles

    @property
    def n_terms(self) -> float:
        """Finite if it is a sum of few functions, which can be exact to rounding."""
        return np.inf

    @property
    def mode_ensembles(self) -> list[Any]:
        return []

    def dictionary(self, X: Array) -> Array | None:
        """Evaluate the functions that it offers for Christoffel sampling, if any."""
        return None
