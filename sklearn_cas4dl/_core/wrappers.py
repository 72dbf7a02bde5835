"""Noticing that scikit-learn has transformed the data on its way to ``fit``.

A meta-estimator hands on fit parameters as they are, and cannot know that a step has an oracle.
Only the call stack shows a step what lies around it.
"""

import inspect
from collections.abc import Iterator
from typing import Any


def refuse_untransformed_gradients(estimator: Any) -> None:
    for wrapper in _transforming_wrappers(estimator):
        if _is_pipeline(wrapper):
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
        if not _is_pipeline(wrapper):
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
    inner = estimator
    for caller in _objects_being_fitted():
        if _is_pipeline(caller):
            *transformers, final = (step for _, step in caller.steps)
            if final is inner:
                if any(step not in (None, "passthrough") for step in transformers):
                    yield caller
                inner = caller
        elif _transforms_targets_of(caller, inner):
            yield caller
            inner = caller
        elif _fits_clones_of(caller, inner):
            inner = caller


def _objects_being_fitted() -> Iterator[Any]:
    """Yield the ``self`` of each method named ``fit`` on the call stack, from the inside out."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and "self" in frame.f_locals:
            yield frame.f_locals["self"]
        frame = frame.f_back


def _is_pipeline(caller: Any) -> bool:
    """Other libraries' pipelines have a list of named steps too."""
    steps = getattr(caller, "steps", None)
    return isinstance(steps, list | tuple) and len(steps) > 0


def _transforms_targets_of(caller: Any, estimator: Any) -> bool:
    return getattr(caller, "regressor_", None) is estimator and hasattr(caller, "transformer_")


def _fits_clones_of(caller: Any, estimator: Any) -> bool:
    """A search or an ensemble passes its data on to clones of the estimators that it holds."""
    if not type(caller).__module__.startswith("sklearn."):
        return False
    return type(estimator) in map(type, caller.get_params().values())
