"""The committee's parameters, checked."""

from dataclasses import dataclass
from typing import Any

from .._core.typing import Array


@dataclass(frozen=True)
class Settings:
    n_networks: int
    hybrid: bool
    error: str
    bounds: tuple[Array, Array]
    coordinates: Array | None
    gram: Any
    pod_tol: float
    workers: int
    device: str

    @property
    def is_relative(self) -> bool:
        """Then the logarithms of the outputs are learned."""
        return self.error == "relative"
