"""How the goals configure their Gaussian processes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.typing import Array
from ..gp import LightProcess, light_process
from ..transforms import Warp

# Maps encoded points to coordinates of about unit spread.
Embed = Callable[[Array], Array]

# A process holds at most this many runs. A fit takes about a second there.
MOST_ROWS = 400
# Results this many times as far from the goal as any ordinary one only say "bad".
PENALTY_GAP = 1e4
# No model sees a larger result, so that a product of four stays finite.
LARGEST = 1e70


def n_opening_runs(n_features: int) -> int:
    """Count the runs at the start of a study, which have not yet crowded around the goal."""
    return 2 * n_features + 12


def typical_size(values: Array, n_features: int) -> float:
    """Take the median size over the opening runs, since later ones crowd where it is small."""
    sizes = abs(values)
    return float(np.median(sizes[: n_opening_runs(n_features)]) or sizes.max() or 1.0)


def subset_of_runs(order: Array) -> Array:
    """Cut ranked runs down to what a process can hold: the leading ones, and a spread of others."""
    if len(order) <= MOST_ROWS:
        return order
    n_leading = MOST_ROWS // 2
    others = np.linspace(n_leading, len(order) - 1, n_leading).astype(int)
    return np.append(order[:n_leading], order[others])


def nearest_runs(distances: Array) -> Array:
    """Return the rows for a process, ranked by their distance from the goal on either side."""
    return subset_of_runs(np.argsort(abs(distances), kind="stable"))


def slack_of(distances: Array) -> Array:
    """Let a process fit runs more roughly the further they are from the goal; the mean is 1."""
    return np.square(distances / (np.sqrt(np.mean(distances**2)) or 1.0))


def take_rows(values: Array | None, rows: Array | slice) -> Array | None:
    """Pick rows of gradients, which the runs may lack."""
    return None if values is None else values[rows]


def fit_warped(
    embed: Embed, X: Array, values: Array, gradients: Array | None, warp: Warp, **options: Any
) -> LightProcess:
    """Fit a process to ``warp(values)``. ``gradients`` has the shape of ``X``."""
    dY = None
    if gradients is not None:
        dY = (gradients * warp.slope(values)[:, None])[:, None]
    return light_process(embed, X, warp(values)[:, None], dY=dY, **options)


def unwarped_loss(process: LightProcess, log_jacobians: Array) -> float:
    """Return a process's negative log likelihood a row, of the results before they were warped.

    Only these losses can be compared between warps.
    """
    return float(process.loss - np.average(log_jacobians, weights=process.counts))


class ProcessGroup:
    """Processes of the columns of ``Y``. The columns between two ``cuts`` share a kernel.

    ``dY`` has shape (n_runs, n_columns, n_features). The methods are those of one process.
    """

    def __init__(
        self, embed: Embed, X: Array, Y: Array, slack: Array, dY: Array | None, cuts: Sequence[int]
    ) -> None:
        self.parts = [part for part in np.split(np.arange(Y.shape[1]), cuts) if part.size]
        self.processes = [
            light_process(embed, X, Y[:, part], slack, dY=None if dY is None else dY[:, part])
            for part in self.parts
        ]

    @property
    def noise_variances(self) -> Array:
        return np.hstack([process.noise * process.amplitudes for process in self.processes])

    def mean(self, points: Array) -> Array:
        return np.hstack([process.mean(points) for process in self.processes])

    def predict(self, points: Array) -> tuple[Array, Array]:
        return _side_by_side([process.predict(points) for process in self.processes])

    def left_out(self) -> tuple[Array, Array]:
        return _side_by_side([process.left_out() for process in self.processes])


def _side_by_side(moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    means, variances = zip(*moments, strict=True)
    return np.hstack(means), np.hstack(variances)
