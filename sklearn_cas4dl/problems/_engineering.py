"""Standard engineering test models, in physical units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._core.typing import Array

BOREHOLE_BOUNDS = {
    "well_radius": (0.05, 0.15),
    "influence_radius": (100.0, 50_000.0),
    "upper_transmissivity": (63_070.0, 115_600.0),
    "upper_head": (990.0, 1110.0),
    "lower_transmissivity": (63.1, 116.0),
    "lower_head": (700.0, 820.0),
    "length": (1120.0, 1680.0),
    "conductivity": (9855.0, 12_045.0),
}
PISTON_BOUNDS = {
    "mass": (30.0, 60.0),
    "area": (0.005, 0.020),
    "initial_volume": (0.002, 0.010),
    "stiffness": (1000.0, 5000.0),
    "pressure": (90_000.0, 110_000.0),
    "ambient_temperature": (290.0, 296.0),
    "gas_temperature": (340.0, 360.0),
}
ISHIGAMI_BOUNDS = dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))


def _columns(X: Any, bounds: Mapping[str, tuple[float, float]]) -> Array:
    if set(getattr(X, "columns", ())) == set(bounds):
        X = X[list(bounds)]
    points = check_array(X, dtype=np.float64)
    if points.shape[1] != len(bounds):
        raise ValueError(f"Expected the columns {list(bounds)}; got {points.shape[1]} columns.")
    return points.T


def borehole(X: Any) -> Array:
    """Compute the flow of water through a borehole, in cubic metres a year.

    Parameters
    ----------
    X : array-like of shape (n_points, 8)
        The columns of ``BOREHOLE_BOUNDS``, in metres and years.

    Returns
    -------
    ndarray of shape (n_points,)
    """
    radius, reach, upper_t, upper_head, lower_t, lower_head, length, conductivity = _columns(
        X, BOREHOLE_BOUNDS
    )
    log_ratio = np.log(reach / radius)
    friction = 2 * length * upper_t / (log_ratio * radius**2 * conductivity)
    resistance = log_ratio * (1 + friction + upper_t / lower_t)
    return 2 * np.pi * upper_t * (upper_head - lower_head) / resistance


def piston(X: Any) -> Array:
    """Compute a piston's cycle time in seconds, from the 7 columns of ``PISTON_BOUNDS``."""
    mass, area, volume, stiffness, pressure, ambient, gas = _columns(X, PISTON_BOUNDS)
    force = pressure * area + 19.62 * mass - stiffness * volume / area
    energy = pressure * volume * ambient / gas
    stroke = area / (2 * stiffness) * (np.sqrt(force**2 + 4 * stiffness * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (stiffness + area**2 * energy / stroke**2))


def ishigami(X: Any) -> Array:
    """Evaluate the Ishigami function (a = 7, b = 0.1) on [-pi, pi]^3."""
    x1, x2, x3 = _columns(X, ISHIGAMI_BOUNDS)
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2
