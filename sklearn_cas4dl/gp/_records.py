"""How processes are stored in a model file."""

from ..storage import Record, choice, flag, floats, instance, integers, number
from ..surrogate import KernelExpansion, Piece
from ._derivatives import Derivatives
from ._kernels import Kernel
from ._process import GaussianProcess

GP_RECORDS = [
    Record(
        "member.kernel",
        Kernel,
        dict(profile=choice("gaussian", "matern"), product=flag, warped=flag),
    ),
    Record(
        "member.kriging",
        GaussianProcess,
        dict(
            embedding=instance(Piece),
            expansion=instance(KernelExpansion),
            center=floats(None),
            nugget=number,
            weights=floats(None),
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
]
