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
SKILL = 0.7  # the cross-validated area under the ROC curve that shows a failing region
LIKELY = 0.35  # a lower chance of success rules a point out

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
        self._features, pool = features, features(pool)
        self._chance = _learn_chance(features(worked), features(failed), pool, seed)
        self.on_pool = self._chance(pool)

    def chance(self, points: Array) -> Array:
        return self._chance(self._features(points))

    def is_likely(self, points: Array) -> Array:
        return self.chance(points) > LIKELY


def _learn_chance(good: Array, bad: Array, pool: Array, seed: int) -> Chance:
    """Unpredictable failures are accidents, such as a lost node, and rule out nothing."""
    scaling = Scaling.of(pool)
    X, worked = scaling.apply(np.vstack([good, bad])), np.arange(len(good) + len(bad)) < len(good)
    if min(len(good), len(bad)) >= 2 * FOLDS:
        held_out = np.empty(len(X))
        for train, test in StratifiedKFold(FOLDS, shuffle=True, random_state=seed).split(X, worked):
            held_out[test] = _classifier(X[train], worked[train], seed)(X[test])
        if roc_auc_score(worked, held_out) < SKILL:
            return lambda points: np.ones(len(points))
    classify = _classifier(X, worked, seed)
    return lambda points: classify(scaling.apply(points))


def _classifier(X: Array, worked: Array, seed: int) -> Chance:
    """Average a classifier for limits on single inputs and one for smooth, slanted boundaries."""
    trees = ExtraTreesClassifier(60, max_features=1.0, random_state=seed).fit(X, worked)
    with np.errstate(invalid="ignore"):  # no input matters if each point both worked and failed
        relevance = np.nan_to_num(np.sqrt(trees.feature_importances_.clip(min=0)))
    margin = SVC(C=100, gamma=0.3, random_state=seed).fit(X * relevance, worked)

    def chance(points: Array) -> Array:
        by_margin = np.clip(0.5 + margin.decision_function(points * relevance) / 2, 0, 1)
        return (trees.predict_proba(points)[:, 1] + by_margin) / 2

    return chance
