"""Every record that a model file may hold. Loading builds no other class of this package."""

import copy
from typing import Any

from .._core.typing import Array
from ..committee import CommitteeRegressor
from ..committee._committee import Committee
from ..committee._inputs import PoolSummary
from ..committee._records import RECORDS as COMMITTEE_RECORDS
from ..goals import GOALS
from ..learning import CAS4DLRegressor, Dataset, Grid, Learner, Study, fitted_attributes
from ..learning._records import RUN_RECORDS
from ..network import DNNRegressor
from ..network._blueprint import Blueprint
from ..predictive import last_step
from ..sampling import FEASIBILITY_RECORDS, ChristoffelSampler, Feasibility
from ..storage import (
    Check,
    Field,
    Record,
    anything,
    choice,
    dict_of,
    flag,
    floats,
    instance,
    integer,
    labels,
    list_of,
    number,
    optional,
    restore,
    stage,
    text,
    tuple_of,
)
from ..surrogate import SURROGATE_RECORDS, Piece, Scaling
from ..tables import Columns, Outputs, to_floats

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
_BLUEPRINT: dict[str, Field | Check] = {
    "solver": text,
    "activation": text,
    "output_bias": flag,
    "dtype": text,
    "learning_rate": number,
    "tol": number,
    "initial_noise": number,
    "hidden_sizes": Field(list_of(integer), default=()),
    "init_std": Field(optional(number), default=None),
    "max_iter": Field(optional(integer), default=None),
    "batch_size": Field(optional(integer), default=None),
    "final_learning_rate": Field(number, default=0.0),
    "decay_epochs": Field(optional(integer), default=None),
    "module": Field(anything, default=None),
    "criterion": Field(anything, default=None),
    "optimizer": Field(anything, default=None),
    "dictionary_layer": Field(optional(text), default=None),
    "settings": Field(dict_of(anything), default={}),
}
_TRAINING_SET = tuple_of(floats("rows", None), floats("rows", None), floats("rows"))
_SCORES = optional(floats(None, "outputs"))

MOST_SAMPLER_ROWS = 1024  # a study's sampler is stored without its values on a larger grid
_ON_THE_GRID = ("christoffel_", "_basis", "_measure", "_slopes")


def all_records() -> list[Record]:
    of_goals = [record for goal in GOALS for record in goal.records()]
    return [*SURROGATE_RECORDS, *LEARNER_RECORDS, *of_goals, *STUDY_RECORDS]


# The two learners


def training_points(model: Any) -> Array:
    """Return some encoded rows of the range that a fitted learner has seen."""
    return model._sample


def _take_network(model: DNNRegressor) -> dict[str, Any]:
    if model.module is not None or (hasattr(model, "net_") and model.net_.user_network):
        raise TypeError(
            "A module of your own is code, which a model file never holds. Use pickle, for files "
            "that you trust, or export the fitted function with to_torch()."
        )
    return model.__getstate__()


LEARNER_RECORDS = [
    Record("network.blueprint", Blueprint, _BLUEPRINT),
    Record(
        "network",
        DNNRegressor,
        _COMMON
        | {"settings": Field(dict_of(anything), "_settings", default={})}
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
        | stage(
            "fitted",
            training_set=Field(_TRAINING_SET, "_training_set"),
            gradients=Field(optional(floats("rows", None, None)), "_gradients", default=None),
            modes=Field(optional(floats(None, "outputs")), "_modes", default=None),
            shrinkage=Field(optional(floats("outputs")), "_shrinkage", default=None),
            batch_scores=Field(_SCORES, "_batch_scores", default=None),
            fold_scores=Field(_SCORES, "_fold_scores", default=None),
        )
        | stage("sampled", sample=Field(floats(None, None), "_sample"))
        | stage("trained", n_iter=Field(integer, "n_iter_"), loss=Field(number, "loss_")),
        code=("callbacks",),
        take=_take_network,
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


# A study, its runs and the sampler


def runs_of(model: Any) -> Dataset | None:
    model = last_step(model)
    is_study = isinstance(model, CAS4DLRegressor) and hasattr(model, "_study")
    return model._study.dataset if is_study else None


def _storable(value: Any) -> Any:
    """Keep a rejected answer's numbers, by name if it has names; or else its text."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict):
        return {str(name): _storable(part) for name, part in value.items()}
    try:
        return to_floats(value)
    except ValueError:
        return list(map(_storable, value)) if isinstance(value, list | tuple) else repr(value)


def take_regressor(model: Any) -> dict[str, Any]:
    attributes = dict(model.__getstate__())
    if "_study" in attributes:
        for name in fitted_attributes(model._study):
            attributes.pop(name, None)
        attributes["rejected_answers_"] = [
            (_storable(points), _storable(answer)) for points, answer in model.rejected_answers_
        ]
    return attributes


def build_regressor(attributes: dict[str, Any]) -> CAS4DLRegressor:
    model = restore(object.__new__(CAS4DLRegressor), attributes)
    if "_study" in attributes:
        model._publish()
    return model


def _take_study(study: Study) -> dict[str, Any]:
    study.feasibility()  # brings it up to date, as `cas4dl predict` reads it from the file
    attributes = study.__getstate__()
    if len(getattr(study.sampler, "christoffel_", ())) > MOST_SAMPLER_ROWS:
        attributes["sampler"] = sampler = copy.copy(study.sampler)
        for name in _ON_THE_GRID:
            vars(sampler).pop(name, None)
    return attributes


STUDY_RECORDS = [
    *RUN_RECORDS,
    *FEASIBILITY_RECORDS,
    Record(
        "learner",
        Learner,
        {
            "estimator": anything,
            "columns": instance(Columns),
            "one_hot": flag,
            "head_is_fitted": flag,
            "is_prepared": flag,
            "is_trained": flag,
            "seed": Field(integer, default=0),
        },
    ),
    Record(
        "study",
        Study,
        {
            "learner": instance(Learner),
            "ledger": Field(instance(Dataset), "dataset"),
            "sampler": anything,
            "sampling": choice("tangent", "christoffel", "space-filling", "uniform"),
            "seed": integer,
            "glimpse": Field(optional(instance(Grid)), "pool_sample"),
            "focus_digest": integer,
            "sampler_is_current": flag,
            "sampler_has_extra": flag,
            "hinted": flag,
            "history": list_of(dict_of(anything)),
            "answer": anything,
            "feasibility": Field(
                optional(instance(Feasibility)), "learned_feasibility", default=None
            ),
            "feasibility_counts": Field(list_of(integer), default=()),
        },
        code=("answer",),
        take=_take_study,
    ),
    Record(
        "cas4dl_regressor",
        CAS4DLRegressor,
        stage(
            "started",
            study=Field(instance(Study), "_study"),
            stop_reason=Field(optional(text), "stop_reason_"),
            rejected_answers=Field(list_of(tuple_of(anything, anything)), "rejected_answers_"),
        ),
        code=("oracle", "extra_dictionary"),
        take=take_regressor,
        build=build_regressor,
    ),
    Record(
        "christoffel_sampler",
        ChristoffelSampler,
        stage("seen", n_functions=Field(integer, "n_features_in_"))
        | stage("named", function_names=Field(labels("functions"), "feature_names_in_"))
        | stage(
            "fitted",
            components=Field(floats("rank", "functions"), "components_"),
            rank=Field(integer, "rank_"),
            singular_values=Field(floats(None), "singular_values_"),
            seed=Field(integer, "_seed"),
            n_calls=Field(integer, "_n_calls"),
        )
        | stage(
            "on the grid",
            christoffel=Field(floats("rows"), "christoffel_"),
            basis=Field(floats("rows", "rank"), "_basis"),
            measure=Field(floats("rows"), "_measure"),
        )
        | stage("with derivatives", slopes=Field(floats("rows", None, "rank"), "_slopes")),
    ),
]
