"""Reading format 1, which stored each object by the attributes that it had then."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.typing import Array
from ..committee import CommitteeRegressor
from ..committee._committee import Block, Committee
from ..committee._ensemble import Ensemble
from ..committee._error_bars import ErrorBars
from ..committee._inputs import FeatureMap, PoolSummary, Views
from ..committee._member import Member
from ..committee._model import Model
from ..committee._outputs import SEPARATE_OUTPUTS, Targets
from ..committee._training_set import RunOrder
from ..committee.members import Modal, Network, SparsePolynomial, StandardKernel
from ..committee.members._network import NetworkState
from ..committee.members._polynomial import PolynomialState, unit_box
from ..gp import StandardProcess
from ..journal import Run
from ..learning import CAS4DLRegressor, Dataset, Grid, Learner, Study
from ..learning._dataset import OWN_STEPS
from ..network import DNNRegressor
from ..network._blueprint import Blueprint
from ..persistence._records import all_records, build_regressor
from ..sampling import ChristoffelSampler
from ..storage import ARRAYS, Archive, Decoder, Encoder, is_estimator, restore
from ..surrogate import KernelExpansion, Map, Polynomial, Scaling
from ..tables import Columns, Outputs
from ..transforms import Modes
from .retired_records import process_of_expansion, used_hyperparameters, warp_of_sign

HELPERS = {
    *("Blueprint", "Scaling", "Grid", "Learner", "Ledger", "Run", "Study"),
    *("Inputs", "Kernel", "Member", "Modes", "Network", "Panel", "Polynomial", "Process"),
}
# What the estimators held beside their parameters. Anything else is the user's, and is kept.
FITTED = {
    "CAS4DLRegressor": "_study rejected_answers_ stop_reason_ estimator_ sampler_ X_ y_ "
    "sample_indices_ sample_weight_ n_oracle_calls_ history_ pending_ failures_",
    "ChristoffelSampler": "components_ rank_ singular_values_ christoffel_ _basis _measure _seed "
    "_n_calls",
    "CommitteeRegressor": "device_ _flat_output _seed _pool _planned_rows _panels _modes _arrivals "
    "_scaling _importance _missed_variance error_estimate_ n_modes_ members_",
    "DNNRegressor": "device_ _flat_output _seed net_ _blueprint solver_ _x_scaling _y_scaling "
    "_training_set n_iter_ loss_",
}
_RECORD_OF = {each.cls.__name__: each for each in all_records() if each.cls.__name__ in FITTED}

SAMPLE_ROWS = 16
_LATER_IN_NETWORKS = ("_gradients", "_modes", "_shrinkage", "_batch_scores", "_fold_scores")
_KEPT = ("n_features_in_", "feature_names_in_", "device_", "_seed")
# The numbers of format 1's error bars. They must never change.
INFLATION_POWER, NETWORK_INFLATION, OTHER_INFLATION = 0.7, 0.6, 1.2
DISAGREEMENT, EVEN_SHARE = 0.4, 0.15
POWER_IF_SURPRISED, POWER_OTHERWISE = 0.15, 0.7

STUDY_PARAMETERS = (
    *("estimator", "oracle", "n_samples", "sampling", "sampler", "target_error", "journal"),
    *("on_error", "retry_failed", "extra_dictionary", "count_repeats", "warm_start", "verbose"),
    "random_state",
)


class Node:
    """An object of format 1, as its class's name and its attributes. It runs no code."""

    def __init__(self, kind: str, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self.kind = kind

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{vars(self).get('kind')}.{name} is missing")


class Format1Decoder(Decoder):
    """Our helper objects become inert nodes, from which each estimator is made anew."""

    _in_committee = False

    def _object(self, name: str, number: int, attributes: dict[str, Any]) -> Any:
        if name in HELPERS or (name in UPGRADES and self._in_committee):
            value = Node(name, self._named(attributes))
        else:
            cls = _RECORD_OF[name].cls if name in UPGRADES else self._find_class(name)
            base = next(
                (k for k, record in _RECORD_OF.items() if issubclass(cls, record.cls)), None
            )
            if base is None:
                return super()._object(name, number, attributes)
            value = self._upgrade(base, cls, attributes)
        self._objects[number] = value
        return value

    def _upgrade(self, base: str, cls: type, entries: dict[str, Any]) -> Any:
        self._in_committee = base == "CommitteeRegressor"
        attributes = self._named(entries)
        self._in_committee = False
        value = UPGRADES[base](Node(base, attributes))
        known = {"n_features_in_", "feature_names_in_", *FITTED[base].split()}
        for name in attributes.keys() - known - _RECORD_OF[base].parameters.keys():
            setattr(value, name, attributes[name])
        value.__class__ = cls
        return value


def read_format_1(archive: Archive, trusted: Iterable[type]) -> Any:
    model = Format1Decoder(archive.read(ARRAYS), (), trusted).decode(archive.header["model"])
    if not is_estimator(model):
        raise ValueError(f"it holds a {type(model).__name__}, not an estimator")
    Encoder(all_records()).encode(model)  # holds it to the declarations of a new file
    return model


# Learners, made into today's with the same mean and error bars


def _common(old: Node, cls: Any, also: tuple[str, ...], n_outputs: int | None) -> dict[str, Any]:
    """Return the parameters, and the attributes that both learners have."""
    had = vars(old)
    state = cls().get_params(deep=False)
    state |= {name: had[name] for name in (*state, *_KEPT, *also) if name in had}
    if "n_features_in_" in had:
        names = had["feature_names_in_"].tolist() if "feature_names_in_" in had else None
        state["_columns"] = Columns.of_floats(old.n_features_in_, names)
    if n_outputs is not None:
        state["_outputs"] = Outputs(() if old._flat_output else (n_outputs,))
    return state


def _network(old: Node) -> DNNRegressor:
    had = vars(old)
    n_outputs = old._training_set[1].shape[1] if "_training_set" in had else None
    also = ("net_", "solver_", "_training_set", "n_iter_", "loss_")
    state = _common(old, DNNRegressor, also, n_outputs)
    state |= {name: _scaling(had[name]) for name in ("_x_scaling", "_y_scaling") if name in had}
    if "_x_scaling" in had:
        state["_one_hot"] = Map()
    if "_blueprint" in had:
        settings = {name: value for name, value in vars(old._blueprint).items() if name != "kind"}
        state["_blueprint"] = Blueprint(**settings)
    if n_outputs is not None:
        state["_sample"] = old._training_set[0][:SAMPLE_ROWS].copy()
        state |= dict.fromkeys(_LATER_IN_NETWORKS)
    return restore(object.__new__(DNNRegressor), state | {"_settings": {}})


def _scaling(old: Node) -> Scaling:
    return Scaling(old.center, old.spread)


def _network_model(old: Node) -> tuple[Model, float]:
    """Like the next two, return the model and the factor that its variances lack."""
    net = old.regressor
    (X, _, weights), solver = net._training_set, net.net_["solver"]
    inputs, outputs = _scaling(net._x_scaling), _scaling(net._y_scaling)
    priors, noise = solver.get("variances"), solver.get("noise", net.loss_ + 1e-30)
    state = NetworkState(net.net_["layers"], priors, inputs, outputs, inputs.apply(X), weights)
    return Network(net._blueprint.activation, net._seed, noise, state), 1.0


def _process(old: Node) -> tuple[Model, float]:
    kind = StandardProcess(old.kernel.profile, old.kernel.product, old.kernel.warped)
    X, y, weights = (values[old.rows] for values in old.all_rows)
    theta = used_hyperparameters(kind, old.theta)
    family = kind.family(X.shape[1])
    parameters = family.prior.unpack(theta)
    embedding = family.embedding.piece(parameters)
    shares = family.kernel_at(parameters).shares
    spread = old.scaling.spread
    expansion = KernelExpansion(embedding(X), old.alpha[:, None] * spread, kind.profile, shares)
    nugget = math.exp(theta[-1])
    process = process_of_expansion(embedding, expansion, old.scaling.center, nugget, weights)
    amplitude = abs(y @ old.alpha) / len(y) * spread[0] ** 2
    return StandardKernel(kind, theta, process), amplitude


def _polynomial(old: Node) -> tuple[Model, float]:
    polynomial, outputs = (
        Polynomial(old.degrees, old.coefficients[:, None]),
        _scaling(old.scaling),
    )
    state = PolynomialState(unit_box(old.box), polynomial, outputs, old.noise, old.X, old.weights)
    return SparsePolynomial(state), outputs.spread[0] ** 2


def _member(old: Node) -> Member:
    upgrade = {"Network": _network_model, "Process": _process, "Polynomial": _polynomial}[
        old.model.kind
    ]
    model, factor = upgrade(old.model)
    return Member(
        old.name,
        model,
        Map(),
        warp_of_sign(old.sign),
        left_out=old.left_out[:, None],
        scale=np.array([old.scale * factor]),
        total_scale=float(old.scale * factor),
        ceiling=old.ceiling,
        typical_square=old.typical_square,
        claimed=old.claimed,
    )


def _recent(scores: Array, member: Node) -> Array:
    return scores[-max(20, int(0.3 * len(member.left_out))) :]


def _typical(scores: Array) -> float:
    return float((np.sqrt(np.pi / 2) * np.abs(scores).sum() + 1) / (len(scores) + 1))


def _inflation(member: Node) -> float:
    typical = _typical(_recent(member.errors / np.sqrt(member.expected), member))
    by_kind = NETWORK_INFLATION if member.model.kind == "Network" else OTHER_INFLATION
    return typical**INFLATION_POWER * by_kind


def _ensemble(old: Node, extra_variance: float = 0.0) -> Ensemble:
    active = [member for member, weight in zip(old.members, old.weights, strict=True) if weight]
    weights = old.weights[old.weights > 0]
    unit = np.array([m.left_out / (np.linalg.norm(m.left_out) + 1e-200) for m in active])
    shared = max(weights @ unit @ unit.T @ weights, weights @ weights)
    recent = _recent(old.surprises, old.members[0])
    surprise = _typical(recent)
    factor = surprise ** (POWER_IF_SURPRISED if surprise > 1 else POWER_OTHERWISE)
    shares = factor * shared * weights * [_inflation(member) for member in active]
    floor = factor * EVEN_SHARE * old.median_variance + extra_variance
    bars = ErrorBars(shares, factor * DISAGREEMENT, np.array([floor]))
    worst_case = np.sum(recent**2) / (9 * max(len(recent), 1))
    squared = float(old.mean_variance * max(surprise**0.5, worst_case))
    members = [_member(member) for member in old.members]
    return Ensemble(members, old.weights, bars, np.array([squared]), squared)


def _features(scaling: Node) -> FeatureMap:
    return FeatureMap(Map(), _scaling(scaling), np.empty(0, dtype=np.int64), np.empty(0))


def _blocks(old: Node) -> tuple[list[Block], Any]:
    """Return the blocks, and their importances."""
    modes, views = old._modes, Views(Map(), Map())
    n_outputs = len(modes.center)
    if (
        n_outputs <= SEPARATE_OUTPUTS
        and np.array_equal(modes.shapes != 0, np.eye(n_outputs))
        and not modes.center.any()
    ):
        units = modes.shapes.diagonal()
        ensembles = map(_ensemble, old._panels, old._missed_variance / units / units)
        blocks = [Block(np.array([k]), False, units[k], views, e) for k, e in enumerate(ensembles)]
        return blocks, old._importance
    modes = Modes(modes.center, modes.shapes, modes.duals, modes.sizes)
    modal = Modal(modes, [_ensemble(ensemble) for ensemble in old._panels], old._missed_variance)
    member, zeros = Member("modes", modal, Map(), claimed=1.0), np.zeros(n_outputs)
    ensemble = Ensemble([member], np.ones(1), ErrorBars(np.ones(1), 0.0, zeros), zeros, 1.0)
    return [Block(np.arange(n_outputs), True, 1.0, views, ensemble)], np.ones(1)


def _rows_of(member: Node) -> Any:
    model = member.model
    if model.kind == "Network":
        return model.regressor._training_set[0]
    return model.X if model.kind == "Polynomial" else model.all_rows[0]


def _committee(old: Node) -> CommitteeRegressor:
    """It predicts as it did. It has no `RunOrder`, so its next fit starts the members afresh."""
    is_fitted = bool(vars(old).get("_panels"))
    n_outputs = len(old._modes.center) if is_fitted else None
    state = _common(old, CommitteeRegressor, (), n_outputs)
    if "_panels" in vars(old):
        pool = old._pool
        state["_pool"] = pool and PoolSummary(
            _features(pool.scaling), pool.box, pool.reference, pool.measure
        )
        state["_committee"] = None
    if n_outputs is not None:
        features, (blocks, importances) = _features(old._scaling), _blocks(old)
        targets = Targets(None, None, np.full(n_outputs, -np.inf), np.full(n_outputs, np.inf))
        state["_committee"] = Committee(features, targets, blocks, RunOrder(), importances)
        state["_sample"] = features.scaling.undo(_rows_of(old._panels[0].members[0])[:SAMPLE_ROWS])
        state["_trained_baseline"] = None
        state["error_estimate_"], state["spread_error_estimate_"] = old.error_estimate_, np.nan
    return restore(object.__new__(CommitteeRegressor), state)


# Studies and samplers


def _run(old: Node) -> Run:
    return Run(
        old.x,
        old.position,
        y=None if old.y is None else np.ravel(old.y),
        cause=old.cause,
        finished=None if old.y is None and old.cause is None else 0.0,
        asked_as=old.asked_as,
        draws=old.draws,
        prior=old.prior,
    )


def _study(old: Node) -> Study:
    columns = Columns.of_floats(old.ledger.n_features, old.learner.columns)
    outputs = next((Outputs(np.shape(r.y)) for r in old.ledger.runs if r.y is not None), None)
    dataset = Dataset(columns, outputs, [_run(run) for run in old.ledger.runs], OWN_STEPS)
    for run, weight in zip(dataset.successes[: old.n_trained], old.weights.tolist(), strict=True):
        run.weight = weight
    learner = Learner(
        old.learner.estimator,
        columns,
        head_is_fitted=old.learner.head_is_fitted,
        is_prepared=old.learner.is_prepared,
        is_trained=old.learner.is_trained,
    )
    grid = old.grid and Grid(old.grid.points, old.grid.measure, old.grid.positions)
    return Study(
        learner,
        dataset,
        old.sampler,
        old.sampling,
        old.seed,
        pool_sample=grid and grid.thinned(old.seed),
        sampler_is_current=old.sampler_is_current,
        sampler_has_extra=old.sampler_has_extra,
        history=old.history,
        grid=grid,
    )


def _regressor(old: Node) -> CAS4DLRegressor:
    model = CAS4DLRegressor(**{name: getattr(old, name) for name in STUDY_PARAMETERS})
    attributes = model.get_params(deep=False)
    if hasattr(old, "_study") or hasattr(old, "estimator_"):
        attributes |= {
            "_study": _study(old._study),
            "stop_reason_": old.stop_reason_,
            "rejected_answers_": old.rejected_answers_,
        }
    return build_regressor(attributes)


def _sampler(old: Node) -> ChristoffelSampler:
    sampler = ChristoffelSampler(tol=old.tol, method=old.method, random_state=old.random_state)
    return restore(sampler, {name: value for name, value in vars(old).items() if name != "kind"})


UPGRADES = {
    "CAS4DLRegressor": _regressor,
    "ChristoffelSampler": _sampler,
    "CommitteeRegressor": _committee,
    "DNNRegressor": _network,
}
