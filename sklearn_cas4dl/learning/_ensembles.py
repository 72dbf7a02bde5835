"""How far the members of a scikit-learn ensemble disagree, in place of error bars."""

from typing import Any

import numpy as np
from sklearn import ensemble

from .._core.typing import Array
from ..tables._numbers import plain_array

# Each member of these predicts the whole output, so their spread says where they are unsure.
ENSEMBLES = (
    ensemble.AdaBoostRegressor,
    ensemble.BaggingRegressor,
    ensemble.ExtraTreesRegressor,
    ensemble.RandomForestRegressor,
    ensemble.VotingRegressor,
)


def spread_of_members(regressor: Any, features: Any) -> Array:
    """Return the standard deviation of the members' predictions."""
    members = regressor.estimators_
    if not isinstance(regressor, ensemble.VotingRegressor):
        features = plain_array(features)  # the other ensembles fit their members to bare arrays

    if isinstance(regressor, ensemble.BaggingRegressor):
        subsets = zip(members, regressor.estimators_features_, strict=True)
        predictions = [member.predict(features[:, columns]) for member, columns in subsets]
    else:
        predictions = [member.predict(features) for member in members]
    return np.std(predictions, axis=0)
