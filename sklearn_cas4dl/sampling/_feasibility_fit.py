"""Learning from the runs so far where the simulator is likely to work."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import SVC

from .._core.typing import Array
from ..surrogate import Scaling
from ..tables import Columns
from ._feasibility import GAMMA, DecisionTree, Feasibility, SuccessClassifier

FOLDS = 4
# Failures show a failing region if the cross-validated area under the ROC curve reaches this.
LEAST_AUC = 0.7


def learn_feasibility(
    worked: Array, failed: Array, pool: Array, columns: Columns, seed: int
) -> Feasibility:
    """Failures that cannot be predicted from these encoded points are taken for accidents."""
    scaling = Scaling.of(columns.one_hot(pool))
    X = scaling.apply(columns.one_hot(np.vstack([worked, failed])))
    has_worked = np.arange(len(X)) < len(worked)
    can_cross_validate = min(len(worked), len(failed)) >= 2 * FOLDS
    if can_cross_validate and _cross_validate(X, has_worked, seed) < LEAST_AUC:
        return Feasibility(columns, scaling, None, accident_rate=len(failed) / len(X))
    return Feasibility(columns, scaling, _fit_classifier(X, has_worked, seed), accident_rate=0.0)


def _cross_validate(X: Array, has_worked: Array, seed: int) -> float:
    """Return the area under the ROC curve of the chances predicted for held-out runs."""
    chances = np.empty(len(X))
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=seed)
    for train, test in folds.split(X, has_worked):
        classifier = _fit_classifier(X[train], has_worked[train], seed)
        chances[test] = classifier.chance(X[test])
    return roc_auc_score(has_worked, chances)


def _fit_classifier(X: Array, has_worked: Array, seed: int) -> SuccessClassifier:
    trees = ExtraTreesClassifier(60, max_features=1.0, random_state=seed).fit(X, has_worked)
    # The trees' importances scale the inputs of the support vector machine. They are 0 / 0 if each
    # point has both worked and failed.
    with np.errstate(invalid="ignore"):
        relevance = np.nan_to_num(np.sqrt(trees.feature_importances_.clip(min=0)))
    margin = SVC(C=100, gamma=GAMMA, random_state=seed).fit(X * relevance, has_worked)
    return SuccessClassifier(
        [_as_arrays(tree.tree_) for tree in trees.estimators_],
        relevance,
        margin.support_vectors_,
        margin.dual_coef_[0],
        float(margin.intercept_[0]),
    )


def _as_arrays(tree: Any) -> DecisionTree:
    shares = tree.value[:, 0]  # (n_nodes, 2): of the runs that failed, and of those that worked
    return DecisionTree(
        features=tree.feature.copy(),
        thresholds=tree.threshold.copy(),
        left=tree.children_left.copy(),
        right=tree.children_right.copy(),
        chances=shares[:, 1] / shares.sum(axis=1),
    )
