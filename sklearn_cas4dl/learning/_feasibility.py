"""Where the simulator is likely to work, judged from the runs so far."""

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.svm import SVC

from .._scaling import Scaling
from .._typing import Array


def chance_of_success(good: Array, bad: Array, points: Array, seed: int) -> Array:
    """Average a classifier for limits on single inputs and one for smooth, slanted boundaries."""
    X, worked = np.vstack([good, bad]), np.arange(len(good) + len(bad)) < len(good)
    scaling = Scaling.of(points)
    X, points = scaling.apply(X), scaling.apply(points)
    trees = ExtraTreesClassifier(60, max_features=1.0, random_state=seed).fit(X, worked)
    relevance = np.sqrt(trees.feature_importances_)
    margin = SVC(C=100, gamma=0.3).fit(X * relevance, worked).decision_function(points * relevance)
    return (trees.predict_proba(points)[:, 1] + np.clip(0.5 + margin / 2, 0, 1)) / 2
