"""How accurate a study is: run by run, round by round, and over a field."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.drawing import (
    Display,
    axes_for,
    bulk_limits,
    mark_off_scale,
    number_ticks,
    suits_log_axis,
)
from .._core.rows import as_fitted
from .._core.typing import Array
from ..predictive import Z_95
from ..tables import Outputs

ROUNDING = 1e-12  # of a result's size: an error this small is no miss
MOST_MARKERS = 3000
MOST_BARS = 400
MOST_DEVIATIONS = 8  # a larger error is left off the scale
LABELS = {
    "validation_error": "Relative error",
    "error_estimate": "Estimated relative error",
    "spread_error_estimate": "Estimated error over the spread",
    "goal_error": "Uncertainty of the goal's answer",
    "batch_error": "Error on the new batch",
    "numerical_dimension": "Numerical dimension",
    "inverse_alpha": r"$1 / \alpha$",
    "train_loss": "Training loss",
}


class ValidationDisplay(Display):
    """What the model predicted for each run before it saw the result, against that result.

    The left panel has the predictions with their 95% bars. The right one has each error in
    standard deviations: if the bars hold, 95% of them lie within the band. Runs are chosen where
    the model is least sure, so their errors are larger than those at typical points. A far
    outlier is left off the scale, as an arrowhead on the edge.

    Parameters
    ----------
    results, mean, std : array-like of shape (n_runs,) or (n_runs, n_outputs)
        The runs' results and their predictions. NaN marks a run that had none.
    label : str, default="Result"
        Names the output.

    Attributes
    ----------
    coverage : float
        The share of predicted results within their 95% bars; NaN without any bars.
    """

    def __init__(
        self, results: ArrayLike, mean: ArrayLike, std: ArrayLike, label: str = "Result"
    ) -> None:
        self.results, self.mean, self.std = (
            np.reshape(np.asarray(values, dtype=np.float64), (np.shape(results)[0], -1))
            for values in (results, mean, std)
        )
        self.label = label
        sizes = np.abs(self.results)
        typical = np.median(np.nan_to_num(sizes), axis=0)
        self._std = self.std + ROUNDING * (sizes + typical)
        has_bar = np.isfinite(self.mean + self._std)
        inside = (np.abs(self.results - self.mean) <= Z_95 * self._std)[has_bar]
        self.coverage = float(inside.mean()) if inside.size else np.nan

    @classmethod
    def from_estimator(cls, model: Any, *, output: int | str | None = None, ax: Any = None) -> Self:
        """Plot a fitted study. ``output`` is a name or a position; by default the first one.

        A curve's name shows all its points together.
        """
        outputs, forecasts = Outputs(model.y_.shape[1:], model.output_names_), model.forecasts_
        choices: dict[Any, list[int]] = {**outputs.groups()}
        output = next(iter(choices)) if output is None else output
        for position, name in enumerate(outputs.labels):
            choices |= {name: [position], position: [position]}
        if output not in choices:
            raise ValueError(f"output must be a position or one of {list(outputs.groups())}.")
        kept = np.flatnonzero(np.isin(forecasts["outputs"], choices[output]))
        if not np.isfinite(forecasts["mean"][:, kept]).any():
            raise ValueError(
                f"No run of {output!r} was predicted before training. That takes two rounds, and "
                "a large field keeps the predictions only for forecasts_['outputs']."
            )
        results = model.y_.reshape(len(model.y_), -1)[:, forecasts["outputs"][kept]]
        label = output if isinstance(output, str) else outputs.labels[output]
        return cls(results, forecasts["mean"][:, kept], forecasts["std"][:, kept], label).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of axes, or on a new figure."""
        left, right = np.ravel(self._use(axes_for(ax, 1, 2, size=(4.6, 3.4))))
        is_predicted = np.isfinite(self.mean + self.results)
        runs, columns = np.nonzero(is_predicted)
        if len(runs) > MOST_MARKERS:
            chosen = np.sort(np.random.default_rng(0).permutation(len(runs))[:MOST_MARKERS])
            runs, columns = runs[chosen], columns[chosen]
        results, mean, std = (v[runs, columns] for v in (self.results, self.mean, self._std))
        is_crowded = len(runs) > MOST_BARS
        dots = {"color": "C0", "s": 4 if is_crowded else 16, "linewidths": 0, "zorder": 3}

        left.scatter(results, mean, **dots)
        if not is_crowded:
            left.vlines(results, mean - Z_95 * std, mean + Z_95 * std, color="0.7", linewidth=0.8)
        left.set_xlabel(self.label, parse_math=False)
        left.set_ylabel("Predicted before the run")
        is_log = suits_log_axis(results) and bool((mean > 0).all())
        both = np.vstack([self.results, self.mean])[np.tile(is_predicted.any(axis=1), 2)]
        if limits := bulk_limits(both, is_log):
            left.plot(limits, limits, color="0.4", linewidth=0.8)
            number_ticks(left.xaxis, is_log)
            number_ticks(left.yaxis, is_log)
            left.set(xlim=limits, ylim=limits)
            mark_off_scale(left, results, mean)

        errors = mean - results
        right.locator_params(axis="x", integer=True)
        if np.isnan(self.coverage):
            right.set(xlabel="Run", ylabel="Error")
            if limits := bulk_limits(self.mean - self.results):
                right.set_ylim(limits)
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = errors / std
            reach = 1.1 * np.clip(np.nanmax(np.abs(errors), initial=0), 3, MOST_DEVIATIONS)
            right.set(xlabel="Run", ylabel="Error in standard deviations", ylim=(-reach, reach))
            n_runs = np.isfinite(self.results + self.mean + self.std).any(axis=1).sum()
            record = f"95% bars: covered {self.coverage:.0%} in {n_runs} runs"
            right.axhspan(-Z_95, Z_95, color="0.9", label=record)
            right.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
        right.scatter(runs + 1, errors, **dots)
        mark_off_scale(right, runs + 1, errors)
        return self


class HistoryDisplay(Display):
    """The error, the numerical dimension or 1 / alpha against the number of samples.

    Parameters
    ----------
    histories : dict
        For each curve's label, the ``history_`` records of one or more trials. The curve is their
        mean at each number of samples, and a band shows their range.
    quantity : str, default="error"
        A key of the records. ``"error"`` is the validation error, or without one the estimate.
    """

    def __init__(
        self, histories: Mapping[str, Sequence[Mapping[str, Any]]], quantity: str = "error"
    ) -> None:
        self.histories, self.quantity = histories, quantity

    @classmethod
    def from_estimator(cls, model: Any, quantity: str = "error", *, ax: Any = None) -> Self:
        """Plot a fitted study, or a dict of them by label."""
        models = model if isinstance(model, Mapping) else {"": model}
        return cls({label: m.history_ for label, m in models.items()}, quantity).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        records = [record for history in self.histories.values() for record in history]
        keys, key = set.intersection(*map(set, records)), self.quantity
        if key == "error":
            key = "validation_error" if "validation_error" in keys else "error_estimate"
        if key not in keys:
            raise ValueError(f"quantity must be 'error' or one of {sorted(keys)}; got {key!r}.")
        ax = self._use(axes_for(ax))
        # The paper counts draws, repeats included; trials line up on whichever was scheduled.
        axis = min(("n_samples", "n_draws"), key=lambda name: len({r[name] for r in records}))
        for label, history in self.histories.items():
            sizes = sorted({record[axis] for record in history})
            trials = [[r[key] for r in history if r[axis] == size] for size in sizes]
            (line,) = ax.plot(sizes, [np.mean(t) for t in trials], marker="o", ms=4, label=label)
            low, high = [min(t) for t in trials], [max(t) for t in trials]
            ax.fill_between(sizes, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        scale = "linear" if key == "numerical_dimension" else "log"
        ax.set(xlabel="Samples", ylabel=LABELS.get(key, key), yscale=scale)
        if scale == "linear":
            ax.locator_params(axis="y", integer=True, min_n_ticks=1)
        if any(self.histories):
            ax.legend()
        return self


class FieldDisplay(Display):
    """A field on a triangular mesh, and its error.

    Parameters
    ----------
    nodes : ndarray of shape (n_nodes, 2)
        Coordinates.
    triangles : ndarray of shape (n_triangles, 3) or None
        The mesh; None for a Delaunay triangulation.
    predicted, true : ndarray of shape (n_nodes,)
        Nodal values.
    """

    def __init__(
        self, nodes: Array, triangles: Array | None, predicted: Array, true: Array
    ) -> None:
        self.nodes, self.triangles, self.predicted, self.true = nodes, triangles, predicted, true

    @classmethod
    def from_estimator(cls, model: Any, problem: Any, x: ArrayLike, *, ax: Any = None) -> Self:
        """Compare at ``x``, by one run of ``problem``, such as a `ParametricDiffusion`."""
        point = np.reshape(np.asarray(x, dtype=np.float64), (1, -1))
        predicted = model.predict(as_fitted(model, point))[0]
        return cls(problem.nodes, problem.triangles, predicted, problem(point)[0]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of axes, or on a new figure."""
        error = self.predicted - self.true
        reach = np.abs(error).max()
        views: list[tuple[str, Array, dict[str, Any]]] = [
            ("Prediction", self.predicted, {}),
            ("Prediction minus truth", error, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        ]
        panels = self._use(axes_for(ax, 1, 2, (4.4, 3.6)))[0]
        for panel, (title, values, style) in zip(panels, views, strict=True):
            mesh = panel.tripcolor(
                *self.nodes.T, values, triangles=self.triangles, shading="gouraud", **style
            )
            panel.figure.colorbar(mesh, ax=panel)
            panel.set(title=title, aspect="equal")
            panel.margins(0)
        return self
