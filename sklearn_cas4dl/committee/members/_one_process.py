"""What members that consist of a single Gaussian process have in common."""

from functools import cached_property

from ..._core.typing import Posterior
from ...gp import GaussianProcess
from ...surrogate import Piece


class OneProcess:
    """Gives a `Model` the prediction and the uncertainty of its ``process``."""

    process: GaussianProcess | None

    @cached_property
    def piece(self) -> Piece:
        assert self.process is not None
        return self.process.piece

    @cached_property
    def posterior(self) -> Posterior:
        assert self.process is not None
        return self.process.posterior
