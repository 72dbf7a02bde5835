"""Choosing among a model's outputs, by name or by position."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._core.typing import Array
from ..predictive import last_step
from ..tables import Outputs


@dataclass(frozen=True)
class ChosenOutputs:
    positions: Array  # in a run's flat answer
    shape: tuple[int, ...]  # () for one number
    names: list[str] | None

    @classmethod
    def of(
        cls, model: Any, run_shape: tuple[int, ...], output: int | str | None
    ) -> "ChosenOutputs":
        return cls.among(run_shape, getattr(last_step(model), "output_names_", None), output)

    @classmethod
    def among(
        cls, run_shape: tuple[int, ...], all_names: list[str] | None, output: int | str | None
    ) -> "ChosenOutputs":
        """Choose all outputs for None. A curve's name chooses all of its points."""
        outputs = Outputs(run_shape, all_names)
        if output is None:
            return cls(np.arange(outputs.size), run_shape, outputs.names)

        groups = outputs.groups()
        shape: tuple[int, ...] = ()
        if isinstance(output, Integral) and -outputs.size <= int(output) < outputs.size:
            positions = [int(output) % outputs.size]
        elif output in outputs.labels:
            positions = [outputs.labels.index(str(output))]
        elif isinstance(output, str) and output in groups:
            positions = groups[output]
            shape = run_shape if len(groups) == 1 else (len(positions),)
        else:
            raise ValueError(
                f"output must be one of {list(groups)!r:.300}, or a position below "
                f"{outputs.size}; got {output!r:.80}."
            )
        names = outputs.names and [outputs.names[position] for position in positions]
        return cls(np.array(positions), shape, names)

    def shaped(self, values: Array) -> Any:
        """Give the last axis the outputs' shape. One number comes as a scalar."""
        return values.reshape((*values.shape[:-1], *self.shape))[()]
