"""Records of model format 2 that are no longer written, and today's objects for each.

The numbers and formulas here are those of the releases that wrote them. They must never change.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from .._core.typing import Array
from ..committee._member import Member
from ..committee._records import MEMBER_FIELDS
from ..committee.members import Retired, StandardKernel
from ..gp import Derivatives, GaussianProcess, Kernel, Points, StandardProcess
from ..storage import Field, Record, choice, flag, floats, instance, integer, number, optional
from ..surrogate import Chain, Join, KernelExpansion, Layer, Map, Piece, Scaling
from ..transforms import Log, Warp


def warp_of_sign(sign: float) -> Warp | None:
    """A member with the sign 1 or -1 learned log(sign y)."""
    if not sign:
        return None
    return Log(scale=float(sign))


def _member(attributes: dict[str, Any]) -> Member:
    warp = warp_of_sign(attributes.pop("sign"))
    return Member(warp=warp, **attributes)


def process_of_expansion(
    embedding: Piece, expansion: KernelExpansion, center: Array, nugget: float, weights: Array
) -> GaussianProcess:
    kernel = Kernel(expansion.profile, shares=expansion.shares)
    seen = Points(expansion.centers)
    noise = nugget / weights
    return GaussianProcess(kernel, embedding, seen, noise, nugget, center, expansion.coefficients)


def used_hyperparameters(kind: StandardProcess, theta: Array) -> Array:
    """``theta`` had four numbers for each input, whether the kernel used them or not."""
    by_input = theta[:-1].reshape(4, -1)
    is_used = [True, kind.warped, kind.warped, kind.product]
    return np.append(by_input[is_used], theta[-1])


def _standard_kernel(kernel: StandardProcess, theta: Array, kriging: GaussianProcess) -> Any:
    return StandardKernel(kernel, used_hyperparameters(kernel, theta), kriging)


def _learned_kernel(kriging: GaussianProcess, recombination: Piece | None, **_: Any) -> Retired:
    if recombination is None:
        return Retired(kriging.piece, kriging)
    return Retired(Chain([kriging.piece, recombination]), kriging)


def _shifted_log_kernel(
    process: GaussianProcess, to_output: Piece, ceiling: float, typical_square: float
) -> Retired:
    function = Chain([process.piece, to_output])
    distance = Chain([process.piece, Map("exp", high=ceiling)])
    return Retired(function, process, 1.0, distance, typical_square)


def _sign_process(
    X: Array, rates: Array, slopes: Array, nugget: float, sites: Array, coefficients: Array
) -> GaussianProcess:
    constant = Map(columns=[0], factor=0.0, offset=slopes.max())
    embedding = Join([Map(factor=rates), Map(factor=slopes), constant])
    kernel = Kernel("gaussian", n_trend_terms=len(slopes) + 1)
    seen = Points(embedding(X))
    noise = nugget + sites
    return GaussianProcess(
        kernel, embedding, seen, noise, nugget, np.zeros(1), coefficients[:, None]
    )


def _gradient_kernel(
    profile: str, n_hidden: int, theta: Array, rows: SimpleNamespace, function: Piece, **_: Any
) -> Retired:
    """Its mean is stored. Its variance needs the process, which is made again from ``theta``."""
    n_inputs = len(rows.sizes)
    lengths = [3, 3, 1, n_inputs, n_inputs, n_inputs, n_inputs * n_hidden, n_hidden]
    log_noises, log_trends, log_rate, log_excess, centers, log_sharpness, first, bias, second = (
        np.split(theta, np.cumsum(lengths))
    )

    sharpness = np.exp(log_sharpness)
    scale = np.hypot(1 / sharpness, centers)
    offset = scale * np.arcsinh(sharpness * centers)
    warp = Map("asinh", center=centers, factor=sharpness, scale=scale, offset=offset)
    parts: list[Piece] = [Map(factor=np.exp(log_rate + log_excess) * rows.sizes**0.6)]
    if n_hidden:
        hidden = Layer(first.reshape(n_inputs, n_hidden), bias, "tanh")
        parts.append(Chain([hidden, Layer(second.reshape(n_hidden, 4), np.zeros(4))]))
    constant, linear, square = np.exp(log_trends / 2)
    parts.append(Map(columns=[0], factor=0.0, offset=constant))
    parts.append(Map(scale=linear * rows.sizes))
    parts.append(Map("square", scale=square * rows.sizes))
    embedding = Chain([warp, Join(parts)])

    nugget, absolute, relative = np.exp(log_noises)
    derivatives = rows.seen
    of_derivatives = (absolute + relative * derivatives.mean_squares()) / rows.weights[
        derivatives.rows
    ]
    noise = np.append(nugget / rows.weights, of_derivatives)
    seen = Points(rows.X, derivatives.directions, derivatives.rows).through(embedding)
    kernel = Kernel(profile, n_trend_terms=1 + 2 * n_inputs)
    no_columns = np.empty((len(noise), 0))
    process = GaussianProcess(
        kernel, embedding, seen, noise, float(nugget), np.empty(0), no_columns
    )
    return Retired(function, process, float(rows.outputs.spread[0]) ** 2)


def _record(name: str, cls: type, build: Any, **fields: Any) -> Record:
    return Record(name, cls, fields, build=lambda attributes: build(**attributes))


_piece = instance(Piece)
_process = instance(GaussianProcess)
_vector = floats(None)
_without_warp = {name: field for name, field in MEMBER_FIELDS.items() if name != "warp"}

RETIRED_RECORDS = [
    Record("committee.member", Member, _without_warp | {"sign": choice(-1, 0, 1)}, build=_member),
    _record(
        "member.kriging",
        GaussianProcess,
        process_of_expansion,
        embedding=_piece,
        expansion=instance(KernelExpansion),
        center=_vector,
        nugget=number,
        weights=_vector,
    ),
    _record(
        "member.process",
        StandardKernel,
        _standard_kernel,
        kernel=instance(StandardProcess),
        theta=_vector,
        kriging=_process,
    ),
    _record(
        "member.learned",
        Retired,
        _learned_kernel,
        seed=integer,
        theta=_vector,
        kriging=_process,
        recombination=optional(_piece),
    ),
    _record(
        "member.shifted_log",
        Retired,
        _shifted_log_kernel,
        process=_process,
        to_output=_piece,
        ceiling=number,
        typical_square=number,
    ),
    _record(
        "member.regimes.process",
        GaussianProcess,
        _sign_process,
        X=floats("rows", "columns"),
        rates=floats("columns"),
        slopes=floats("columns"),
        nugget=number,
        sites=floats("rows"),
        coefficients=floats("rows"),
    ),
    _record(
        "member.gradient_kernel",
        Retired,
        _gradient_kernel,
        profile=choice("gaussian", "matern"),
        n_hidden=integer,
        seed=integer,
        theta=_vector,
        rows=instance(SimpleNamespace),
        function=_piece,
        ignores_directions=Field(flag, default=False),
    ),
    _record(
        "member.gradient_kernel.rows",
        SimpleNamespace,
        SimpleNamespace,
        X=floats("rows", "inputs"),
        y=floats("rows"),
        weights=floats("rows"),
        seen=instance(Derivatives),
        sizes=floats("inputs"),
        outputs=instance(Scaling),
    ),
]
