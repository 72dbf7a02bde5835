"""Where the simulator is likely to work, judged from the runs so far."""

from collections.abc import Callable

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import SVC

from .._core.typing import Array
from ..surrogate import Scaling

FOLDS = 4
# Failures show a failing region if the cross-validated area under the ROC curve reaches this.
LEAST_AUC = 0.7
# A point whose chance of success is lower than this is ruled out.
LIKELY = 0.35

Chance = Callable[[Array], Array]


class Feasibility:
    """The chance of success, from the points that ``worked`` and those that ``failed``."""

    def __init__(
        self,
        worked: Array,
        failed: Array,
        pool: Array,
        features: Callable[[Array], Array],
        seed: int,
    ) -> None:
        self._features = features
        pool_features = features(pool)
        learned = _learn_chance(features(worked), features(failed), pool_features, seed)
        self._chance = learned or (lambda points: np.ones(len(points)))
        self._accident_rate = 0.0
        if learned is None:
            self._accident_rate = len(failed) / (len(worked) + len(failed))
        self.on_pool = self._chance(pool_features)

    def chance(self, points: Array) -> Array:
        return self._chance(self._features(points))

    def failure_probability(self, points: Array) -> Array:
        """Unlike `chance`, this counts accidents too."""
        return (1 - self.chance(points) + self._accident_rate).clip(0, 1)

    def is_likely(self, points: Array) -> Array:
        return self.chance(points) > LIKELY


def _learn_chance(worked: Array, failed: Array, pool: Array, seed: int) -> Chance | None:
    """Return None for unpredictable failures. They are accidents, and rule out nothing."""
    scaling = Scaling.of(pool)
    X = scaling.apply(np.vstack([worked, failed]))
    has_worked = np.arange(len(X)) < len(worked)
    can_cross_validate = min(len(worked), len(failed)) >= 2 * FOLDS
    if can_cross_validate and _cross_validate(X, has_worked, seed) < LEAST_AUC:
        return None
    classify = _fit_classifier(X, has_worked, seed)
    return lambda points: classify(scaling.apply(points))


def _cross_validate(X: Array, has_worked: Array, seed: int) -> float:
    """Return the area under the ROC curve of the chances predicted for held-out runs."""
    chances = np.empty(len(X))
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=seed)
    for train, test in folds.split(X, has_worked):
        classify = _fit_classifier(X[train], has_worked[train], seed)
        chances[test] = classify(X[test])
    return roc_auc_score(has_worked, chances)


def _fit_classifier(X: Array, has_worked: Array, seed: int) -> Chance:
    """Average a classifier for limits on single inputs and one for smooth, slanted boundaries."""
    trees = ExtraTreesClassifier(60, max_features=1.0, random_state=seed).fit(X, has_worked)
    # The trees' importances scale the inputs of the support vector machine. They are 0 / 0 if each
    # point has both worked and failed.
    with np.errstate(invalid="ignore"):
        relevance = np.nan_to_num(np.sqrt(trees.feature_importances_.clip(min=0)))
    margin = SVC(C=100, gamma=0.3, random_state=seed).fit(X * relevance, has_worked)

    def chance(points: Array) -> Array:
        by_margin = np.clip(0.5 + margin.decision_function(points * relevance) / 2, 0, 1)
        by_trees = trees.predict_proba(points)[:, 1]
        return (by_trees + by_margin) / 2

    return chance
