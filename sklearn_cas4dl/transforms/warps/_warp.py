"""What a warp is, and the list of its kinds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from ..._core.typing import Array
from ...storage import Record, number
from ...surrogate import Piece


@dataclass(frozen=True)
class Warp(ABC):
    """A smooth, strictly monotone map ``z = warp(y)`` from an output to what a model learns.

    See Snelson, Rasmussen and Ghahramani (2003), "Warped Gaussian processes". A kind of warp is a
    frozen dataclass of numbers, with a `name` and the four abstract methods. Those work on each
    entry of an array of any shape.
    """

    #: Stands in labels, and in the name under which the warp is stored.
    name: ClassVar[str]

    @abstractmethod
    def __call__(self, y: Any) -> Any:
        """Return ``z``."""

    @abstractmethod
    def inverse(self, z: Any) -> Any:
        """Return ``y``."""

    @abstractmethod
    def inverse_slope(self, z: Any) -> Any:
        """Return ``dy/dz``, whose size turns a standard deviation of ``z`` into one of ``y``."""

    @abstractmethod
    def inverse_piece(self) -> Piece:
        """Describe `inverse` as a piece, so that it can be frozen and exported."""

    def slope(self, y: Any) -> Any:
        """Return ``dz/dy``, which turns a gradient of ``y`` into one of ``z``."""
        return 1 / self.inverse_slope(self(y))

    def log_jacobian(self, y: Any) -> Any:
        """Return ``log |dz/dy|``, which turns a log likelihood of ``z`` into one of ``y``."""
        return -np.log(np.abs(self.inverse_slope(self(y))))

    def mean_shift(self, z: float, noise: Array) -> float:
        """Return what to add to ``z``, so that its inverse is the mean of noisy outputs.

        Without it the inverse is about their median. ``noise`` is a sample of the noise in ``z``.
        This is the smearing estimate of Duan (1983). For a logarithm it holds at every ``z``.
        """
        mean = np.mean(self.inverse(z + noise - noise.mean()))
        return float(self(mean) - self(self.inverse(z)))

    @classmethod
    def propose(cls, y: Array) -> list["Warp"]:
        """List the warps of this kind that are worth trying for an output with these values."""
        return []

    @classmethod
    def record(cls) -> Record:
        """Declare how it is stored."""
        return Record(f"warp.{cls.name}", cls, {field.name: number for field in fields(cls)})


def warp_kinds() -> list[type[Warp]]:
    """List the classes in this folder that derive from `Warp`, in the order of their definition."""
    folder, _, _ = __name__.rpartition(".")
    return [kind for kind in Warp.__subclasses__() if kind.__module__.startswith(folder)]


def propose_warps(y: Array) -> list[Warp]:
    """List the warps that are worth trying for an output, beside leaving it as it is."""
    return [warp for kind in warp_kinds() for warp in kind.propose(y)]


def warp_records() -> list[Record]:
    return [kind.record() for kind in warp_kinds()]
