"""A committee's panels of format 1, made into today's with the same mean and error bars.

The numbers below are those of format 1's error bars. They must never change.
"""

import math

import numpy as np

from .._core.typing import Array
from ..committee._bars import ErrorBars
from ..committee._member import Member
from ..committee._panel import Panel
from ..committee.members import Kernel, Model, Network, Process, SparsePolynomial
from ..committee.members._kriging import Kriging
from ..committee.members._likelihood import table_of
from ..committee.members._network import Weights
from ..committee.members._polynomial import Expansion, unit_box
from ..storage import Node
from ..surrogate import KernelExpansion, Map, Polynomial, Scaling

INFLATION_POWER, NETWORK_INFLATION, OTHER_INFLATION = 0.7, 0.6, 1.2
DISAGREEMENT, EVEN_SHARE = 0.4, 0.15
POWER_IF_SURPRISED, POWER_OTHERWISE = 0.15, 0.7


def scaling_of(old: Node) -> Scaling:
    return Scaling(old.center, old.spread)


def _network(old: Node) -> tuple[Model, float]:
    """Like the next two, return the model and the factor that its variances lack."""
    net = old.regressor
    (X, _, weights), solver = net._training_set, net.net_["solver"]
    inputs, outputs = scaling_of(net._x_scaling), scaling_of(net._y_scaling)
    priors, noise = solver.get("variances"), solver.get("noise", net.loss_ + 1e-30)
    state = Weights(net.net_["layers"], priors, inputs, outputs, inputs.apply(X), weights)
    return Network(net._blueprint.activation, net._seed, noise, state), 1.0


def _process(old: Node) -> tuple[Model, float]:
    kernel = Kernel(old.kernel.profile, old.kernel.product, old.kernel.warped)
    X, y, weights = (values[old.rows] for values in old.all_rows)
    table, spread = table_of(old.theta), old.scaling.spread
    centers, coefficients = kernel.embed(X, table), old.alpha[:, None] * spread
    expansion = KernelExpansion(centers, coefficients, kernel.profile, kernel.shares(table))
    nugget = math.exp(old.theta[-1])
    kriging = Kriging(kernel.embedding(table), expansion, old.scaling.center, nugget, weights)
    return Process(kernel, old.theta, kriging), abs(y @ old.alpha) / len(y) * spread[0] ** 2


def _polynomial(old: Node) -> tuple[Model, float]:
    polynomial, outputs = (
        Polynomial(old.degrees, old.coefficients[:, None]),
        scaling_of(old.scaling),
    )
    state = Expansion(unit_box(old.box), polynomial, outputs, old.noise, old.X, old.weights)
    return SparsePolynomial(state), outputs.spread[0] ** 2


def _member(old: Node) -> Member:
    upgrade = {"Network": _network, "Process": _process, "Polynomial": _polynomial}[old.model.kind]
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


def panel_of(old: Node, extra_variance: float = 0.0) -> Panel:
    voters = [member for member, weight in zip(old.members, old.weights, strict=True) if weight]
    votes = old.weights[old.weights > 0]
    unit = np.array([m.left_out / (np.linalg.norm(m.left_out) + 1e-200) for m in voters])
    shared = max(votes @ unit @ unit.T @ votes, votes @ votes)
    recent = _recent(old.surprises, old.members[0])
    surprise = _typical(recent)
    factor = surprise ** (POWER_IF_SURPRISED if surprise > 1 else POWER_OTHERWISE)
    shares = factor * shared * votes * [_inflation(member) for member in voters]
    floor = factor * EVEN_SHARE * old.median_variance + extra_variance
    bars = ErrorBars(shares, factor * DISAGREEMENT, np.array([floor]))
    worst_case = np.sum(recent**2) / (9 * max(len(recent), 1))
    squared = float(old.mean_variance * max(surprise**0.5, worst_case))
    members = [_member(member) for member in old.members]
    return Panel(members, old.weights, bars, np.array([squared]), squared)
