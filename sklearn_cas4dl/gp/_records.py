"""How processes are stored in a model file."""

from ..storage import Record, choice, flag, floats, instance, integer, integers, number, optional
from ..surrogate import PROFILES, Piece
from ._derivatives import Derivatives
from ._kernels import Kernel
from ._langevin import Walker
from ._observations import Points
from ._process import GaussianProcess
from ._standard import StandardProcess

profile = choice(*PROFILES)

GP_RECORDS = [
    Record("member.kernel", StandardProcess, dict(profile=profile, product=flag, warped=flag)),
    Record(
        "gp.kernel",
        Kernel,
        dict(profile=profile, n_trend_terms=integer, shares=optional(floats(None))),
    ),
    Record(
        "gp.points",
        Points,
        dict(
            values=floats(None, "columns"),
            directions=optional(floats("derivatives", "columns")),
            rows=integers("derivatives"),
        ),
    ),
    Record(
        "gp.process",
        GaussianProcess,
        dict(
            kernel=instance(Kernel),
            embedding=instance(Piece),
            seen=instance(Points),
            noise=floats("observations"),
            nugget=number,
            center=floats("outputs"),
            coefficients=floats("observations", "outputs"),
        ),
    ),
    Record(
        "member.derivatives",
        Derivatives,
        dict(
            rows=integers("derivatives"),
            axes=integers("derivatives"),
            directions=floats("derivatives", None),
            slopes=floats("derivatives", None),
        ),
    ),
    Record(
        "member.sampled.walker",
        Walker,
        dict(position=floats("parameters"), stiffness=floats("parameters"), step=number),
    ),
]
