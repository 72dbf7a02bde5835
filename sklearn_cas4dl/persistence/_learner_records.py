"""How the two learners are stored."""

from typing import Any

from .._core.typing import Array
from ..committee import CommitteeRegressor
from ..committee._committee import Committee
from ..committee._inputs import PoolSummary
from ..committee._records import RECORDS as COMMITTEE_RECORDS
from ..network import DNNRegressor
from ..network._solvers import Blueprint
from ..storage import (
    Field,
    Record,
    anything,
    dict_of,
    flag,
    floats,
    instance,
    integer,
    labels,
    number,
    optional,
    stage,
    text,
    tuple_of,
)
from ..surrogate import Piece, Scaling
from ..tables import Columns, Outputs

_COMMON = (
    stage(
        "seen",
        n_features=Field(integer, "n_features_in_"),
        columns=Field(instance(Columns), "_columns"),
    )
    | stage("named", feature_names=Field(labels(None), "feature_names_in_"))
    | stage("placed", device=Field(text, "device_"))
    | stage("seeded", seed=Field(integer, "_seed"))
    | stage("shaped", outputs=Field(instance(Outputs), "_outputs"))
)
_BLUEPRINT = {
    "solver": text,
    "activation": text,
    "output_bias": flag,
    "dtype": text,
    "learning_rate": number,
    "tol": number,
    "initial_noise": number,
}
_TRAINING_SET = tuple_of(floats("rows", None), floats("rows", None), floats("rows"))


def training_points(model: Any) -> Array:
    """Return some encoded rows of the range that a fitted learner has seen."""
    return model._sample


RECORDS = [
    Record("network.blueprint", Blueprint, _BLUEPRINT),
    Record(
        "network",
        DNNRegressor,
        _COMMON
        | stage(
            "built",
            net=Field(dict_of(anything), "net_"),
            blueprint=Field(instance(Blueprint), "_blueprint"),
            solver_in_use=Field(text, "solver_"),
        )
        | stage(
            "scaled",
            one_hot=Field(instance(Piece), "_one_hot"),
            x_scaling=Field(instance(Scaling), "_x_scaling"),
        )
        | stage("y_scaled", y_scaling=Field(instance(Scaling), "_y_scaling"))
        | stage("fitted", training_set=Field(_TRAINING_SET, "_training_set"))
        | stage("sampled", sample=Field(floats(None, None), "_sample"))
        | stage("trained", n_iter=Field(integer, "n_iter_"), loss=Field(number, "loss_")),
        code=("callbacks",),
    ),
    Record(
        "committee",
        CommitteeRegressor,
        _COMMON
        | stage(
            "started",
            pool=Field(optional(instance(PoolSummary)), "_pool"),
            planned_rows=Field(integer, "_planned_rows", default=0),  # only older files have it
            committee=Field(optional(instance(Committee)), "_committee"),
        )
        | stage("sampled", sample=Field(floats(None, None), "_sample"))
        | stage(
            "fitted",
            trained_baseline=Field(anything, "_trained_baseline"),
            error_estimate=Field(number, "error_estimate_"),
            spread_error_estimate=Field(number, "spread_error_estimate_"),
        ),
        code=("baseline", "trained_baseline"),
    ),
    *COMMITTEE_RECORDS,
]
