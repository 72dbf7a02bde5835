"""Learners of format 1, made into today's."""

from typing import Any

import numpy as np

from ..committee import CommitteeRegressor
from ..committee._arrivals import Arrivals
from ..committee._bars import ErrorBars
from ..committee._block import SEPARATE_OUTPUTS, Block
from ..committee._committee import Committee
from ..committee._features import Features
from ..committee._inputs import Inputs
from ..committee._member import Member
from ..committee._modal import Modal
from ..committee._panel import Panel
from ..committee._targets import Targets
from ..committee._views import Views
from ..committee.members import Modes
from ..network import DNNRegressor
from ..network._solvers import Blueprint
from ..storage import Node, restore
from ..surrogate import Map
from ..tables import Columns, Outputs
from ._panel_upgrades import panel_of, scaling_of

SAMPLE_ROWS = 16
_KEPT = ("n_features_in_", "feature_names_in_", "device_", "_seed")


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
    state |= {name: scaling_of(had[name]) for name in ("_x_scaling", "_y_scaling") if name in had}
    if "_x_scaling" in had:
        state["_one_hot"] = Map()
    if "_blueprint" in had:
        settings = {name: getattr(old._blueprint, name) for name in Blueprint.__annotations__}
        state["_blueprint"] = Blueprint(**settings)
    if n_outputs is not None:
        state["_sample"] = old._training_set[0][:SAMPLE_ROWS].copy()
    return restore(object.__new__(DNNRegressor), state)


def _features(scaling: Node) -> Features:
    return Features(Map(), scaling_of(scaling), np.empty(0, dtype=np.int64), np.empty(0))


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
        panels = map(panel_of, old._panels, old._missed_variance / units / units)
        blocks = [Block(np.array([k]), False, units[k], views, p) for k, p in enumerate(panels)]
        return blocks, old._importance
    modes = Modes(modes.center, modes.shapes, modes.duals, modes.sizes)
    modal = Modal(modes, [panel_of(panel) for panel in old._panels], old._missed_variance)
    member, zeros = Member("modes", modal, Map(), claimed=1.0), np.zeros(n_outputs)
    panel = Panel([member], np.ones(1), ErrorBars(np.ones(1), 0.0, zeros), zeros, 1.0)
    return [Block(np.arange(n_outputs), True, 1.0, views, panel)], np.ones(1)


def _rows_of(member: Node) -> Any:
    model = member.model
    if model.kind == "Network":
        return model.regressor._training_set[0]
    return model.X if model.kind == "Polynomial" else model.all_rows[0]


def _committee(old: Node) -> CommitteeRegressor:
    """It predicts as it did. It has no `Arrivals`, so its next fit starts the members afresh."""
    is_fitted = bool(vars(old).get("_panels"))
    n_outputs = len(old._modes.center) if is_fitted else None
    state = _common(old, CommitteeRegressor, ("_planned_rows",), n_outputs)
    if "_panels" in vars(old):
        pool = old._pool
        state["_pool"] = pool and Inputs(
            _features(pool.scaling), pool.box, pool.reference, pool.measure
        )
        state["_committee"] = None
    if n_outputs is not None:
        features, (blocks, importances) = _features(old._scaling), _blocks(old)
        targets = Targets(None, None, np.full(n_outputs, -np.inf), np.full(n_outputs, np.inf))
        state["_committee"] = Committee(features, targets, blocks, Arrivals(), importances)
        state["_sample"] = features.scaling.undo(_rows_of(old._panels[0].members[0])[:SAMPLE_ROWS])
        state["_trained_baseline"] = None
        state["error_estimate_"], state["spread_error_estimate_"] = old.error_estimate_, np.nan
    return restore(object.__new__(CommitteeRegressor), state)


UPGRADES = {"CommitteeRegressor": _committee, "DNNRegressor": _network}
