"""Reading a study with a goal, for its displays."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.typing import Array
from ..goals._base import output_position
from ..tables import Outputs


def goal_of(model: Any, kind: type) -> Any:
    check_is_fitted(model)
    if not isinstance(model.goal, kind) or getattr(model, "answer_", None) is None:
        raise ValueError(f"This display needs a study fitted with goal={kind.__name__}(...).")
    return model.goal


def outputs_of(model: Any) -> Outputs:
    names = getattr(model, "output_names_", None)
    return Outputs(np.shape(model.y_)[1:], None if names is None else list(names))


def results_of(model: Any, output: Any) -> tuple[Array, int, str]:
    """Return one output of every run, with its position and its name."""
    outputs = outputs_of(model)
    position = output_position(output, outputs)
    return (
        np.reshape(model.y_, (len(model.y_), -1))[:, position],
        position,
        outputs.labels[position],
    )
