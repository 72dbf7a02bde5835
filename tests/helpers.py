import numpy as np
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, DNNRegressor


def smooth(X):
    X = np.asarray(X, dtype=float)
    return np.sin(X[:, 0] + 0.5 * X[:, 1]) + 0.3 * X[:, 1] ** 2


def smooth_point(x):
    return smooth([x])[0]


def error(predicted, true):
    return np.linalg.norm(predicted - true) / np.linalg.norm(true)


def small_network(**settings):
    one_start = {"activation": "tanh", "initial_noise": 1e-3}
    return DNNRegressor((8,), **({"max_iter": 15} | one_start | settings))


def quick_study(**settings):
    """A real study with a learner small enough to fit many times."""
    defaults = {"estimator": small_network(), "n_samples": [10, 20, 30], "random_state": 0}
    return CAS4DLRegressor(**(defaults | settings))


def cheap_study(**settings):
    """A study for tests in which the learner is not the point."""
    return quick_study(**({"estimator": Ridge()} | settings))


class Counting:
    """An oracle that remembers what it was asked, and can misbehave on one batch."""

    def __init__(self, function=smooth, on_batch=None, misbehave=None):
        self.function, self.on_batch, self.misbehave = function, on_batch, misbehave
        self.batches = []

    def __call__(self, X):
        self.batches.append(X)
        if len(self.batches) == self.on_batch:
            if isinstance(self.misbehave, BaseException):
                raise self.misbehave
            return self.misbehave(X)
        return self.function(X)

    @property
    def points(self):
        return [tuple(row) for batch in self.batches for row in np.asarray(batch)]
