"""Where the simulator is likely to work, judged from the runs so far."""

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import SVC

from .._scaling import Scaling
from .._typing import Array

FOLDS = 4
SKILL = 0.7  # the cross-validated area under the ROC curve that shows a failing region


def chance_of_success(good: Array, bad: Array, points: Array, seed: int) -> Array:
    """Unpredictable failures are accidents, such as a lost node, and rule out nothing."""
    X, worked = np.vstack([good, bad]), np.arange(len(good) + len(bad)) < len(good)
    scaling = Scaling.of(points)
    X, points = scaling.apply(X), scaling.apply(points)
    if min(len(good), len(bad)) >= 2 * FOLDS:
        held_out = np.empty(len(X))
        for train, test in StratifiedKFold(FOLDS, shuffle=True, random_state=seed).split(X, worked):
            held_out[test] = _classify(X[train], worked[train], X[test], seed)
        if roc_auc_score(worked, held_out) < SKILL:
            return np.ones(len(points))
    return _classify(X, worked, points, seed)


def _classify(X: Array, worked: Array, points: Array, seed: int) -> Array:
    """Average a classifier for limits on single inputs and one for smooth, slanted boundaries."""
    trees = ExtraTreesClassifier(60, max_features=1.0, random_state=seed).fit(X, worked)
    relevance = np.sqrt(trees.feature_importances_)
    margin = SVC(C=100, gamma=0.3, random_state=seed).fit(X * relevance, worked)
    by_margin = np.clip(0.5 + margin.decision_function(points * relevance) / 2, 0, 1)
    return (trees.predict_proba(points)[:, 1] + by_margin) / 2
