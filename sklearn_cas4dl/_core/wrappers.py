"""Noticing that scikit-learn has transformed the data on its way to ``fit``.

A meta-estimator hands on fit parameters as they are, and cannot know that a step has an oracle.
Only the call stack shows a step what lies around it.
"""

import inspect
from collections.abc import Iterator
from typing import Any


def refuse_untransformed_gradients(estimator: Any) -> None:
    for wrapper in _transforming_wrappers(estimator):
        if hasattr(wrapper, "steps"):
            raise ValueError(
                "The Pipeline transforms X but not dy, so the derivatives are not those by the "
                "inputs that this step gets. Leave the transformers out, as this regressor scales "
                "its inputs itself; or make the Pipeline the `estimator` of a CAS4DLRegressor, "
                "which converts dy."
            )
        raise ValueError(
            f"{type(wrapper).__name__} transforms y but not dy. Fit the regressor itself, with y "
            "and dy in the same units."
        )


def refuse_transformed_oracle(study: Any, has_own_units: bool) -> None:
    for wrapper in _transforming_wrappers(study):
        if not hasattr(wrapper, "steps"):
            raise ValueError(
                f"{type(wrapper).__name__} transforms y but not the oracle's answers, so its "
                "predictions would be wrong. Move it inside the study, around its `estimator`."
            )
        if not has_own_units:
            raise ValueError(
                "A transformer comes before this study in a Pipeline, so the oracle would get "
                "transformed inputs. Move the transformer inside, as in CAS4DLRegressor("
                "make_pipeline(StandardScaler(), DNNRegressor()), oracle=...); or give the raw "
                "rows as oracle_X, as in pipeline.fit(X, cas4dlregressor__oracle_X=X)."
            )


def _transforming_wrappers(estimator: Any) -> Iterator[Any]:
    """Yield the Pipelines and the target transformers whose ``fit`` has led to this estimator's."""
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        frame = frame.f_back
        *head, (_, final) = getattr(caller, "steps", None) or [(None, None)]
        if final is estimator:
            if any(step not in (None, "passthrough") for _, step in head):
                yield caller
            estimator = caller
        elif getattr(caller, "regressor_", None) is estimator and hasattr(caller, "transformer_"):
            yield caller
            estimator = caller
        elif _fits_clones_of(caller, estimator):
            estimator = caller


def _fits_clones_of(caller: Any, estimator: Any) -> bool:
    """A search or an ensemble passes its data on to clones of the estimators that it holds."""
    is_stock = type(caller).__module__.startswith("sklearn.") and not hasattr(caller, "steps")
    return is_stock and type(estimator) in map(type, caller.get_params().values())
