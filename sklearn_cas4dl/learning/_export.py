"""A learner's fitted function as a `Surrogate`, with a Pipeline's transformers in it."""

from .._core.typing import Array
from ..surrogate import Chain, Surrogate
from ..tables import Outputs
from ._learner import Learner
from ._transformers import KNOWN_STEPS


def freeze(learner: Learner, points: Array, outputs: Outputs, for_torch: bool = False) -> Surrogate:
    """Return the function from the study's inputs to its outputs.

    ``points`` are encoded rows that cover the inputs' range. A surrogate ``for_torch`` may hold a
    user's module.
    """
    if not learner.offers("freeze"):
        raise TypeError("Only a CommitteeRegressor or a DNNRegressor can be frozen or exported.")
    if learner.target_wrappers:
        raise TypeError(
            "A TransformedTargetRegressor cannot be frozen or exported. Export the regressor "
            "inside it, estimator_.regressor_, and apply the inverse transform yourself."
        )

    if for_torch and learner.is_own:
        regressor = learner.final._as_surrogate()
    else:
        regressor = learner.final.freeze()
    if not learner.transforms_inputs:
        return Surrogate(regressor.piece, learner.columns, outputs, points)

    try:
        features = learner.describe_features()
    except TypeError as cause:
        raise TypeError(
            f"The Pipeline has no torch form and cannot be frozen: {cause}. {KNOWN_STEPS} Use "
            "those, or export estimator_[-1], which takes the transformed inputs."
        ) from None
    features = features.encoded_as(regressor.columns)
    piece = Chain([*features.pieces, regressor.piece])
    return Surrogate(piece, learner.columns, outputs, points)
