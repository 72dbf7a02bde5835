"""The fitted function that is stored beside a model, and the check that the two agree."""

from typing import Any

import numpy as np

from .._core.typing import Array
from ..learning import CAS4DLRegressor, Learner, freeze
from ..surrogate import NoSurrogate, Surrogate
from ..tables import Columns
from ._learner_records import training_points

PROBES = 8
# Of an output's size. Another processor rounds otherwise in rebuilding, and kernels magnify that.
TOLERANCE = 1e-4


def describe(model: Any) -> tuple[Surrogate | NoSurrogate, Array | None]:
    """Return the model's function, or why it has none, and a few encoded points to check it at."""
    if isinstance(model, Surrogate):
        return model, None
    try:
        surrogate, points = _frozen(model)
    except (TypeError, ValueError) as error:
        return NoSurrogate(str(error)), None
    return surrogate, points[:: -(-len(points) // PROBES)].copy()


def check_agreement(model: Any, stored: Surrogate | NoSurrogate, probes: Array) -> None:
    if isinstance(stored, NoSurrogate):
        return
    rebuilt, _ = _frozen(model)
    if (rebuilt.columns, rebuilt.outputs) != (stored.columns, stored.outputs):
        raise ValueError("its training state and its surrogate have other inputs or outputs")
    with np.errstate(all="ignore"):
        expected, found = stored.piece(probes), rebuilt.piece(probes)
        allowed = TOLERANCE * np.nan_to_num(np.abs(expected)).max(0)
        if not np.isclose(found, expected, 0, allowed, equal_nan=True).all():
            raise ValueError("its training state does not predict what its surrogate does")


def _frozen(model: Any) -> tuple[Surrogate, Array]:
    """Return the function, and the encoded points that it was fitted at."""
    if hasattr(model, "steps"):
        return _frozen_pipeline(model)
    if not hasattr(model, "freeze"):
        raise TypeError(f"A {type(model).__name__} cannot be frozen.")
    surrogate = model.freeze()
    if isinstance(model, CAS4DLRegressor):
        dataset = model._study.dataset
        return surrogate, dataset.inputs(dataset.successes)
    return surrogate, training_points(model)


def _frozen_pipeline(pipeline: Any) -> tuple[Surrogate, Array]:
    """A Pipeline keeps no inputs, so its last step's are traced back through the transformers."""
    inner, points = _frozen(pipeline[-1])
    if len(pipeline) == 1:
        return inner, points
    head, names = pipeline[:-1], getattr(pipeline, "feature_names_in_", None)
    refusal = TypeError(
        "This Pipeline's transformers cannot be inverted, so they cannot be folded in. Save its "
        "last step, or make the Pipeline the `estimator` of a CAS4DLRegressor."
    )
    if not hasattr(head, "inverse_transform"):
        raise refusal
    table = head.inverse_transform(inner.columns.decode(points))
    columns = Columns.of(table)
    inputs, columns.names = columns.encode(table), None if names is None else list(names)
    columns.library = "numpy" if names is None else "pandas"
    learner = Learner(pipeline, columns)
    with np.errstate(all="ignore"):
        returned = inner.columns.encode(learner.features(inputs))
    if not np.isclose(returned, points, 1e-6, 1e-6 * np.ptp(points, axis=0)).all():
        raise refusal
    return freeze(learner, inputs, inner.outputs), inputs
