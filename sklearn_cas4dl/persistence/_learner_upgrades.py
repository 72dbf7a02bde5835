"""Learners of format 1, made into today's with the same mean and error bars."""

import math
from typing import Any

import numpy as np

from .._core.typing import Array
from ..committee import CommitteeRegressor
from ..committee._committee import Block, Committee
from ..committee._ensemble import Ensemble
from ..committee._error_bars import ErrorBars
from ..committee._inputs import FeatureMap, PoolSummary, Views
from ..committee._member import Member, Model
from ..committee._modes import Modes
from ..committee._outputs import SEPARATE_OUTPUTS, Targets
from ..committee._training_set import RunOrder
from ..committee.members import Modal, Network, SparsePolynomial, StandardKernel
from ..committee.members._network import NetworkState
from ..committee.members._polynomial import PolynomialState, unit_box
from ..gp import GaussianProcess, Kernel
from ..gp._kernels import table_of
from ..network import DNNRegressor
from ..network._solvers import Blueprint
from ..storage import Node, restore
from ..surrogate import KernelExpansion, Map, Polynomial, Scaling
from ..tables import Columns, Outputs

SAMPLE_ROWS = 16
_KEPT = ("n_features_in_", "feature_names_in_", "device_", "_seed")
# The numbers of format 1's error bars. They must never change.
INFLATION_POWER, NETWORK_INFLATION, OTHER_INFLATION = 0.7, 0.6, 1.2
DISAGREEMENT, EVEN_SHARE = 0.4, 0.15
POWER_IF_SURPRISED, POWER_OTHERWISE = 0.15, 0.7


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
        settings = {name: getattr(old._blueprint, name) for name in Blueprint.__annotations__}
        state["_blueprint"] = Blueprint(**settings)
    if n_outputs is not None:
        state["_sample"] = old._training_set[0][:SAMPLE_ROWS].copy()
    return restore(object.__new__(DNNRegressor), state)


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
    kernel = Kernel(old.kernel.profile, old.kernel.product, old.kernel.warped)
    X, y, weights = (values[old.rows] for values in old.all_rows)
    table, spread = table_of(old.theta), old.scaling.spread
    centers, coefficients = kernel.embed(X, table), old.alpha[:, None] * spread
    expansion = KernelExpansion(centers, coefficients, kernel.profile, kernel.shares(table))
    nugget = math.exp(old.theta[-1])
    process = GaussianProcess(
        kernel.embedding(table), expansion, old.scaling.center, nugget, weights
    )
    return StandardKernel(kernel, old.theta, process), abs(y @ old.alpha) / len(y) * spread[0] ** 2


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
        old.sign,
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
        blocks = [Block(np.array([k]), False, units[k], views, p) for k, p in enumerate(ensembles)]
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


UPGRADES = {"CommitteeRegressor": _committee, "DNNRegressor": _network}
