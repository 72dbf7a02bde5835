"""Rival accounts of a noisy simulator. Each returns quantiles, of shape (n_points, n_levels).

They get the inputs as an expert would give them: each made uniform on [0, 1].
"""

import numpy as np
from scipy.special import ndtri
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold

# Boosting fits these levels, and the others are interpolated as normal scores.
BOOSTED_LEVELS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)
BOOSTING_GRID = {"max_depth": [2, 4], "min_samples_leaf": [5, 12], "n_estimators": [50, 150]}


def heteroscedastic_gp(X, y, X_new, levels):
    """hetGP of Binois, Gramacy and Ludkovski (2018), with a Matérn kernel. No output is below 0."""
    from hetgpy import hetGP  # only this peer needs it

    model = hetGP()
    model.mleHetGP(X, (y - y.mean()) / y.std(), covtype="Matern5_2", settings={"trace": -1})
    predicted = model.predict(X_new)
    std = np.sqrt(predicted["sd2"] + predicted["nugs"])
    scores = predicted["mean"][:, None] + std[:, None] * ndtri(levels)
    return np.maximum(y.mean() + y.std() * scores, 0)


def heteroscedastic_gp_of_logarithm(X, y, X_new, levels):
    """The same for log(y), or for log(1 + y) if a count has been 0."""
    offset = float(y.min() == 0)
    least = np.log(y.min() + offset) - 20  # keeps the logarithms clear of the cut at 0
    logs = heteroscedastic_gp(X, np.log(y + offset) - least, X_new, levels) + least
    return np.maximum(np.exp(logs) - offset, 0)


def quantile_boosting(X, y, X_new, levels):
    """scikit-learn's boosting, with the trees' size and number cross-validated on the median."""
    search = GridSearchCV(
        GradientBoostingRegressor(loss="quantile", alpha=0.5, random_state=0),
        BOOSTING_GRID,
        scoring=make_scorer(mean_pinball_loss, greater_is_better=False),
        cv=KFold(3, shuffle=True, random_state=0),
    )
    model = search.fit(X, y).best_estimator_
    fitted = [model.set_params(alpha=level).fit(X, y).predict(X_new) for level in BOOSTED_LEVELS]
    uncrossed = np.sort(fitted, axis=0).T
    quantiles = [np.interp(ndtri(levels), ndtri(BOOSTED_LEVELS), row) for row in uncrossed]
    return np.maximum(quantiles, 0)
