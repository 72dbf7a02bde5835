"""A table of runs as a task: its pool, its test rows, and the error over the spread."""

from pathlib import Path

import numpy as np
import pandas as pd

MOST_SCALARS = 4  # more outputs than this are one curve or field


def spread_error(prediction, truth):
    """Root mean square error over the standard deviation: scalars each, a curve as a whole."""
    squared = np.mean((np.reshape(prediction, truth.shape) - truth) ** 2, axis=0)
    if truth.shape[1] > MOST_SCALARS:
        return float(np.sqrt(squared.sum() / truth.var(0).sum()))
    return float(np.sqrt(np.mean(squared / truth.var(0))))


class Table:
    """Failed runs stay in the pool, where they cost a run and give NaN; the test rows omit them.

    ``runs`` are the test rows' results, and ``truth`` their mean where the simulator is stochastic.
    """

    def __init__(self, folder, name):
        with np.load(Path(folder) / f"{name}.npz") as file:
            table = dict(file)
        X, Y, size = table["X"], table["Y"].astype(float), int(table["n_pool"])
        tested = np.isfinite(Y[size:]).all(axis=1)
        self.names, self.laws = table["x_names"].tolist(), table["x_marginals"].tolist()
        self.pool, self.answers = X[:size], Y[:size]
        self.X_test, self.runs = X[size:][tested], Y[size:][tested]
        self.is_stochastic, self.is_curve = "Y_mean" in table, Y.shape[1] > MOST_SCALARS
        self.truth = table["Y_mean"][tested] if self.is_stochastic else self.runs

    def levels(self, column):
        law = self.laws[column]
        return law.removeprefix("Cat(")[:-1].split(", ") if law.startswith("Cat(") else None

    def as_given(self, X):
        """The inputs as a user holds them: physical units, and categories by name."""
        frame = pd.DataFrame(X, columns=self.names)
        for column, name in enumerate(self.names):
            if levels := self.levels(column):
                frame[name] = pd.Categorical.from_codes(X[:, column].astype(int), levels)
        return frame

    def as_prepared(self, X, logarithms=True):
        """The inputs as an expert prepares them: logarithms where log-distributed, and one-hot."""
        features = []
        for column, values in enumerate(X.T):
            if levels := self.levels(column):
                features.append(np.eye(len(levels))[values.astype(int)])
            elif logarithms and self.laws[column].startswith("Log"):
                features.append(np.log(values))
            else:
                features.append(values)
        return np.column_stack(features)

    def predict(self, model):
        """Return a model's mean and error bar at the test rows, in the shape of their runs."""
        predicted = model.predict(self.as_given(self.X_test), return_std=True)
        return [np.reshape(np.asarray(part), self.runs.shape) for part in predicted]

    def score(self, mean, std):
        """Return the error over the spread, and the share of the runs that the 95% bars hold."""
        return {
            "error": spread_error(mean, self.truth),
            "coverage": float(np.mean(np.abs(mean - self.runs) <= 1.96 * std)),
        }


def sobol_rows(pool_size, count, seed):
    """Each seed takes its own block of the pool's Sobol sequence, aligned so that it is even."""
    block = 2 ** int(np.ceil(np.log2(count)))
    start = seed * block % pool_size
    return list(range(start, start + count))
