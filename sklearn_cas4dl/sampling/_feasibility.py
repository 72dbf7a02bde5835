"""Where the simulator is likely to work. It is plain arrays, so a model file can hold it."""

from dataclasses import dataclass

import numpy as np

from .._core.rows import in_chunks
from .._core.typing import Array
from ..storage import Record, floats, instance, integers, list_of, number, optional
from ..surrogate import Scaling, squared_distances
from ..tables import Columns

# A point whose chance of success is lower than this is ruled out.
LIKELY = 0.35
# The support vector machine's kernel is exp(-GAMMA |x - x'|²).
GAMMA = 0.3


@dataclass(frozen=True)
class DecisionTree:
    """Each array has an entry a node. The root is node 0, and a leaf has negative children."""

    features: Array
    thresholds: Array  # a point goes left if its feature is at most this
    left: Array
    right: Array
    chances: Array

    def chance(self, X: Array) -> Array:
        chances = np.empty(len(X))
        waiting = [(0, np.arange(len(X)))]
        while waiting:
            node, rows = waiting.pop()
            if self.left[node] < 0:
                chances[rows] = self.chances[node]
            elif len(rows):
                goes_left = X[rows, self.features[node]] <= self.thresholds[node]
                waiting.append((self.left[node], rows[goes_left]))
                waiting.append((self.right[node], rows[~goes_left]))
        return chances


@dataclass(frozen=True)
class SuccessClassifier:
    """Averages trees, for limits on one input, and a support vector machine, for slanted ones."""

    trees: list[DecisionTree]
    relevance: Array  # (n_features,): scales the machine's inputs
    support_vectors: Array  # (n_vectors, n_features)
    coefficients: Array  # (n_vectors,)
    intercept: float

    def chance(self, X: Array) -> Array:
        by_trees = sum(tree.chance(X) for tree in self.trees) / len(self.trees)
        by_margin = np.clip(0.5 + in_chunks(self._margin, X) / 2, 0, 1)
        return (by_trees + by_margin) / 2

    def _margin(self, X: Array) -> Array:
        squares = squared_distances(X * self.relevance, self.support_vectors)
        return np.exp(-GAMMA * squares) @ self.coefficients + self.intercept


@dataclass(frozen=True)
class Feasibility:
    """The chance of success at encoded points."""

    columns: Columns
    scaling: Scaling  # of the one-hot features
    classifier: SuccessClassifier | None  # None if failures are accidents, and rule out nothing
    accident_rate: float

    def chance(self, points: Array) -> Array:
        if self.classifier is None:
            return np.ones(len(points))
        return self.classifier.chance(self.scaling.apply(self.columns.one_hot(points)))

    def failure_probability(self, points: Array) -> Array:
        """Unlike `chance`, this counts accidents too."""
        return (1 - self.chance(points) + self.accident_rate).clip(0, 1)

    def is_likely(self, points: Array) -> Array:
        return self.chance(points) > LIKELY


def _verify_tree(tree: DecisionTree) -> None:
    """A child before its parent could send a point round for ever."""
    n_nodes = len(tree.left)
    parents = np.flatnonzero(tree.left >= 0)
    children = np.array([tree.left[parents], tree.right[parents]])
    if not n_nodes or not np.all((parents < children) & (children < n_nodes)):
        raise ValueError("decision_tree: its nodes do not form a tree")


FEASIBILITY_RECORDS: list[Record] = [
    Record(
        "decision_tree",
        DecisionTree,
        dict(
            features=integers("nodes"),
            thresholds=floats("nodes"),
            left=integers("nodes"),
            right=integers("nodes"),
            chances=floats("nodes"),
        ),
        verify=_verify_tree,
    ),
    Record(
        "success_classifier",
        SuccessClassifier,
        dict(
            trees=list_of(instance(DecisionTree)),
            relevance=floats("features"),
            support_vectors=floats("vectors", "features"),
            coefficients=floats("vectors"),
            intercept=number,
        ),
    ),
    Record(
        "feasibility",
        Feasibility,
        dict(
            columns=instance(Columns),
            scaling=instance(Scaling),
            classifier=optional(instance(SuccessClassifier)),
            accident_rate=number,
        ),
    ),
]
