"""The estimator's fitted attributes, all of which follow from its study."""

from typing import Any

import numpy as np

from ..journal import Run
from ..tables import Outputs
from ._dataset import Dataset
from ._history import forecast_table
from ._study import Study


def fitted_attributes(study: Study) -> dict[str, Any]:
    dataset = study.dataset
    runs = dataset.successes
    outputs = dataset.outputs or Outputs(())
    dy = dataset.gradients(runs)
    if dy is not None:
        dy = dy.reshape(len(runs), *outputs.shape, -1)

    attributes = {
        "estimator_": study.learner.estimator,
        "sampler_": study.sampler,
        "X_": _table_of_inputs(dataset, runs),
        "y_": outputs.shaped(dataset.results(runs)),
        "dy_": dy,
        "output_names_": outputs.names,
        "answer_": study.answer,
        "forecasts_": forecast_table(runs, outputs.size),
        "sample_indices_": np.array([run.position for run in runs], dtype=int),
        "sample_weight_": np.array([run.weight or 1.0 for run in runs]),
        "n_oracle_calls_": dataset.spent(),
        "failures_": _describe_failures(dataset),
        "pending_": _table_of_inputs(dataset, dataset.pending),
        "history_": study.history,
        "n_features_in_": dataset.columns.n_features,
    }
    if dataset.columns.names is not None:
        attributes["feature_names_in_"] = np.array(dataset.columns.names, dtype=object)
    return attributes


def _table_of_inputs(dataset: Dataset, runs: list[Run]) -> Any:
    """Return floats, unless those would be the codes of levels."""
    points = dataset.inputs(runs)
    if dataset.columns.categories:
        return dataset.columns.decode(points)
    return points


def _describe_failures(dataset: Dataset) -> list[dict[str, Any]]:
    runs = dataset.failures
    points = dataset.inputs(runs)
    if dataset.columns.categories:
        columns = dataset.columns.typed(points)
        points = np.column_stack([column.astype(object) for column in columns])
    return [
        {"position": run.position, "x": x, "cause": run.failure}
        for run, x in zip(runs, points, strict=True)
    ]
