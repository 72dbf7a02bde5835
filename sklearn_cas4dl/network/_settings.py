"""From a `DNNRegressor`'s parameters to a `Blueprint`, or to an error that names the fix."""

from numbers import Integral
from typing import Any

import numpy as np
from torch import nn

from .._core.validation import check_count, check_option, check_positive
from ._activations import ACTIVATIONS
from ._blueprint import DTYPES, Blueprint
from ._callbacks import check_callbacks
from ._solvers import SOLVERS

# These parameters take settings of their own, such as module__width.
PARTS = ("module", "criterion", "optimizer")


def is_setting_of_part(name: str) -> bool:
    part, separator, _ = name.partition("__")
    return part in PARTS and bool(separator)


def read_settings(model: Any) -> Blueprint:
    """Check what needs no data. The solver is still as the user gave it."""
    _check_numbers(model)
    _check_parts(model)
    check_option(model.activation, "activation", ("auto", *ACTIVATIONS))
    check_option(model.solver, "solver", SOLVERS)
    check_callbacks(model.callbacks)
    return Blueprint(
        solver=model.solver,
        activation="tanh" if model.activation == "auto" else model.activation,
        output_bias=bool(model.output_bias),
        dtype=_dtype_name(model.dtype),
        learning_rate=model.learning_rate,
        tol=model.tol,
        initial_noise=model.initial_noise or 1.0,
        hidden_sizes=_hidden_sizes(model.hidden_layer_sizes),
        init_std=model.init_std,
        max_iter=model.max_iter,
        batch_size=model.batch_size,
        final_learning_rate=model.final_learning_rate,
        decay_epochs=model.decay_epochs,
        module=model.module,
        criterion=model.criterion,
        optimizer=model.optimizer,
        dictionary_layer=model.dictionary_layer,
        settings=dict(model._settings),
    )


def _check_numbers(model: Any) -> None:
    for name in ("max_iter", "decay_epochs", "batch_size"):
        if getattr(model, name) is not None:
            check_count(getattr(model, name), name)
    check_positive(model.tol, "tol", or_zero=True)
    for name in ("learning_rate", "final_learning_rate"):
        check_positive(getattr(model, name), name)
    for name in ("initial_noise", "init_std"):
        if getattr(model, name) is not None:
            check_positive(getattr(model, name), name)


def _check_parts(model: Any) -> None:
    for name in model._settings:
        if not is_setting_of_part(name):
            raise TypeError(
                f"{type(model).__name__} has no parameter {name!r}. Settings of the module, the "
                "criterion or the optimizer are written as module__name."
            )
    for part in PARTS:
        value = getattr(model, part)
        if value is not None and not callable(value):
            raise TypeError(f"{part} must be a torch class or a factory; got {value!r:.80}.")
    if model.module is None:
        of_module = [name for name in model._settings if name.startswith("module__")]
        if model.dictionary_layer is not None:
            of_module.append("dictionary_layer")
        if of_module:
            raise ValueError(
                f"{of_module[0]} needs a module. The default network takes hidden_layer_sizes."
            )


def _hidden_sizes(given: Any) -> tuple[int, ...]:
    # A torch Sequential can be iterated too, but it is no list of sizes.
    is_list = np.iterable(given) and not isinstance(given, nn.Module)
    sizes = list(given) if is_list else [given]
    if not sizes or not all(isinstance(size, Integral) and int(size) > 0 for size in sizes):
        raise ValueError(
            "hidden_layer_sizes must be one or more positive integers, such as (32, 32); got "
            f"{given!r:.80}. A network of your own is passed as module=."
        )
    return tuple(map(int, sizes))


def _dtype_name(dtype: Any) -> str:
    """Accept float32 or float64 as a string, a NumPy type or a torch type."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in DTYPES:
        raise ValueError(f"dtype must be 'float32' or 'float64'; got {dtype!r}.")
    return name
