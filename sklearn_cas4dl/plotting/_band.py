"""A prediction along one input, or along a curve, with its bands and some draws."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.drawing import Display, axes_for, label_axis, literal
from .._core.rows import as_fitted, input_names
from .._core.typing import Array, Seed
from .._core.validation import check_count, draw_seed
from ..goals._reporting import is_logarithmic
from ..predictive import JointDraws, predictive_of
from ..tables import Columns
from ..uq._intervals import tail_of
from ..uq._outputs import ChosenOutputs

N_STEPS = 200


class PredictiveBandDisplay(Display):
    """The predicted mean, a band for that mean, a band for a new run, and draws of the mean.

    The inner band is what the model does not know, and more runs narrow it. The outer one adds
    the simulator's noise, which stays. Each draw is one simulator that could have given the runs.

    Parameters
    ----------
    x, mean : ndarray of shape (n_points,)
        Increasing positions, and the prediction there.
    mean_band, run_band : ndarray of shape (n_points, 2)
        The lower and upper ends of the bands, without noise and with it.
    draws : ndarray of shape (n_points, n_draws)
        Joint draws without noise.
    confidence : float, default=0.9
        The bands' level, for the legend.
    xlabel, ylabel : str
        Name the axes.
    levels : list, optional
        A category's levels, whose positions are then in ``x``.
    """

    def __init__(
        self,
        x: Array,
        mean: Array,
        mean_band: Array,
        run_band: Array,
        draws: Array,
        *,
        confidence: float = 0.9,
        xlabel: str = "Input",
        ylabel: str = "Result",
        levels: Sequence[Any] | None = None,
    ) -> None:
        self.x = x
        self.mean = mean
        self.mean_band = mean_band
        self.run_band = run_band
        self.draws = draws
        self.confidence = confidence
        self.xlabel = xlabel
        self.ylabel = ylabel
        self.levels = levels

    @classmethod
    def from_estimator(
        cls,
        model: Any,
        X: ArrayLike,
        feature: int | str | None = None,
        *,
        output: int | str | None = None,
        confidence: float = 0.9,
        n_draws: int = 5,
        random_state: Seed = 0,
        ax: Any = None,
    ) -> Self:
        """Sweep one input over its range in ``X``, with the others at their medians.

        Parameters
        ----------
        model : fitted regressor
            Its ``predict`` must take ``return_std``.
        X : array-like of shape (n_rows, n_features)
            A sample of the inputs, such as the pool. One row shows the curve predicted there.
        feature : int or str, optional
            The input to sweep; by default the first that varies in ``X``.
        output : int or str, optional
            A name or a position. By default it is the first output, or for one row all of them.
        confidence : float, default=0.9
            The share of new runs that the outer band should hold.
        n_draws : int, default=5
            The number of draws.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws.
        ax : Axes, optional
            Where to draw; by default on a new figure.
        """
        check_count(n_draws, "n_draws", minimum=0)
        tail = tail_of(confidence)
        columns = Columns.of(X)
        points = columns.encode(X)
        names = columns.names or input_names(model, columns.n_features)
        is_curve = len(points) == 1
        if not is_curve:
            swept = _choose_input(points, names, feature)
            points = _sweep(points, columns, swept)
            output = output or 0

        rows = columns.decode(points)
        is_bare = columns.names is None and not columns.categories
        predictive = predictive_of(model, as_fitted(model, points) if is_bare else rows)
        chosen = ChosenOutputs.of(model, predictive.run_shape, output)
        if is_curve == (len(chosen.positions) == 1):
            raise ValueError(
                "Give many rows in X and one number as the output, or one row and a curve; got "
                f"{len(points)} rows and {len(chosen.positions)} outputs."
            )

        def along_line(values: Array) -> Array:
            """Turn (rows, ..., m) into (points on the line, m)."""
            flat = values.reshape(len(points), -1, values.shape[-1])
            return flat[:, chosen.positions].reshape(-1, values.shape[-1])

        ends = np.array([tail, 1 - tail])
        joint = JointDraws(predictive, np.random.default_rng(draw_seed(random_state)))
        mean = along_line(predictive.value[..., None])[:, 0]
        mean_band = along_line(predictive.quantiles(ends, noise=False))
        run_band = along_line(predictive.quantiles(ends))
        draws = along_line(joint.draw(max(n_draws, 1), noise=False))[:, :n_draws]

        display = cls(np.arange(len(mean)), mean, mean_band, run_band, draws, confidence=confidence)
        if isinstance(output, str):
            display.ylabel = output
        elif chosen.names and not is_curve:
            display.ylabel = chosen.names[0]
        if is_curve:
            display.xlabel = "Position"
        else:
            display.x = points[:, swept]
            display.xlabel = names[swept]
            display.levels = columns.levels[swept]
        return display.plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        ax = self._use(axes_for(ax))
        level = f"{100 * self.confidence:g}%"
        band = {"color": "C0", "linewidth": 0}
        ax.fill_between(self.x, *self.run_band.T, alpha=0.15, label=f"New run, {level}", **band)
        ax.fill_between(self.x, *self.mean_band.T, alpha=0.3, label=f"Mean, {level}", **band)
        ax.plot(self.x, self.mean, color="C0", linewidth=2, label="Prediction", zorder=3)
        for k, draw in enumerate(self.draws.T):
            label = "Draws of the mean" if k == 0 else None
            ax.plot(self.x, draw, color="0.3", linewidth=0.6, label=label)

        label_axis(ax.xaxis, 0, [self.xlabel], [self.levels], [is_logarithmic(self.x)])
        ax.set_ylabel(literal(self.ylabel))
        ax.margins(x=0)
        ax.legend(fontsize="small")
        return self


def _choose_input(points: Array, names: list[str], feature: int | str | None) -> int:
    varying = np.flatnonzero(np.ptp(points, axis=0)).tolist()
    for j in varying:
        if feature in (None, j, names[j]):
            return j
    raise ValueError(
        "feature must be the name or position of an input that varies in X, which are "
        f"{[names[j] for j in varying]!r:.300}; got {feature!r}."
    )


def _sweep(points: Array, columns: Columns, swept: int) -> Array:
    """Return a line through the medians. A category is held at its commonest level."""
    middle = np.quantile(points, 0.5, axis=0, method="nearest")
    for j in columns.categories:
        middle[j] = np.bincount(points[:, j].astype(int)).argmax()

    values = points[:, swept]
    space = np.geomspace if is_logarithmic(values) else np.linspace
    steps = space(values.min(), values.max(), N_STEPS)
    if columns.kinds[swept] != "float":
        steps = np.unique(steps.round())
    line = np.tile(middle, (len(steps), 1))
    line[:, swept] = steps
    return line
