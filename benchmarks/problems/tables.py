"""A table of runs as a task: its pool, its test rows, and the error over the spread."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

MOST_SCALARS = 4  # more outputs than this are one curve or field
NOISE_NEIGHBOURS = 15


def spread_error(prediction, truth):
    """Root mean square error over the standard deviation: scalars each, a curve as a whole."""
    squared = np.mean((np.reshape(prediction, truth.shape) - truth) ** 2, axis=0)
    if truth.shape[1] > MOST_SCALARS:
        return float(np.sqrt(squared.sum() / truth.var(0).sum()))
    return float(np.sqrt(np.mean(squared / truth.var(0))))


def pointwise_errors(prediction, truth):
    """Summarise the relative errors of a positive output."""
    errors = np.abs(np.reshape(prediction, truth.shape) / truth - 1)
    return {
        "negative": int(np.sum(prediction < 0)),
        "pointwise_median": float(np.median(errors)),
        "pointwise_90": float(np.quantile(errors, 0.9)),
    }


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
        if "Y_low" in table:
            self.cheap_answers = table["Y_low"][:size].astype(float)
            self.cost_ratio = float(table["cost_ratio"])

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

    def noisiest_third(self):
        """Mark, for each output, the third of the test rows with the most noise.

        A row's noise is judged from its neighbours. Its own run would pick out the unlucky ones.
        """
        ranks = stats.rankdata(self.X_test, axis=0)
        neighbours = KDTree(ranks).query(ranks, NOISE_NEIGHBOURS + 1)[1][:, 1:]
        noise = ((self.runs - self.truth) ** 2)[neighbours].mean(axis=1)
        return noise >= np.quantile(noise, 2 / 3, axis=0)


def sobol_rows(pool_size, count, seed):
    """Each seed takes its own block of the pool's Sobol sequence, aligned so that it is even."""
    block = 2 ** int(np.ceil(np.log2(count)))
    start = seed * block % pool_size
    return list(range(start, start + count))
