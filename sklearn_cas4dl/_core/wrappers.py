"""Noticing that scikit-learn has transformed the data on its way to ``fit``, but not ``dy``."""

import inspect
from typing import Any


def refuse_untransformed_gradients(estimator: Any) -> None:
    """Only the call stack shows this: a meta-estimator hands on fit parameters as they are."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit":
            caller = frame.f_locals.get("self")
            *head, (_, final) = getattr(caller, "steps", None) or [(None, None)]
            if final is estimator and any(step not in (None, "passthrough") for _, step in head):
                raise ValueError(
                    "The Pipeline transforms X but not dy, so the derivatives are not those by "
                    "the inputs that this step gets. Leave the transformers out, as this "
                    "regressor scales its inputs itself; or make the Pipeline the `estimator` of "
                    "a CAS4DLRegressor, which converts dy."
                )
            if getattr(caller, "regressor_", None) is estimator and hasattr(caller, "transformer_"):
                raise ValueError(
                    f"{type(caller).__name__} transforms y but not dy. Fit the regressor itself, "
                    "with y and dy in the same units."
                )
            if final is estimator:  # a Pipeline of one step may end another
                estimator = caller
        frame = frame.f_back
