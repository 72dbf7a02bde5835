"""A quick family: a length scale for each coordinate, a constant and a linear trend."""

import math

from ._embeddings import Constant, Scale, SideBySide
from ._family import Family
from ._hyperparameters import Hyperparameter, Prior
from ._kernels import Kernel

LOG_LENGTH_STD = 1.5
LOG_LENGTH_BOUNDS = (math.log(0.02), math.log(300))
LOG_TREND = Hyperparameter.logarithm(1e-2, least=1e-8, most=1e2)
LOG_NUGGET = Hyperparameter.logarithm(1e-5, least=1e-11, most=3)
# With any more slack, calling every distant run noise can be the likeliest model.
LOG_SLACK = Hyperparameter.logarithm(1e-3, least=1e-8, most=0.02)
LOG_RELATIVE_NOISE = Hyperparameter.logarithm(1e-3, least=1e-10, most=1e2)
LOG_AMPLITUDE = Hyperparameter.logarithm(1.0, least=1e-4, most=1e4)


def light_family(n_coordinates: int, profile: str, **further: Hyperparameter) -> Family:
    """``further`` hyperparameters join the usual ones, or take their place."""
    log_length = Hyperparameter(
        math.log(n_coordinates) / 2, LOG_LENGTH_STD, (n_coordinates,), LOG_LENGTH_BOUNDS
    )
    prior = {
        "log_length": log_length,
        "log_trend": LOG_TREND,
        "log_nugget": LOG_NUGGET,
        "log_slack": LOG_SLACK,
    }
    coordinates = Scale(("log_length",), power=-1)
    linear_trend = Scale(("log_trend",), power=1 / 2)
    embedding = SideBySide(coordinates, Constant(), linear_trend)
    return Family(
        embedding, Kernel(profile, n_trend_terms=1 + n_coordinates), Prior(prior | further)
    )
