"""Checks of arguments, with errors that name the fix."""

import importlib
import inspect
import os
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .typing import Array, Seed


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called this package, however deep the cause lies."""
    frame, level, package = inspect.currentframe(), 1, f"{Path(__file__).parents[1]}{os.sep}"
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_option(value: object, name: str, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {sorted(options)}; got {value!r}.")


def check_count(value: Any, name: str, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    is_number = isinstance(value, Real) and np.isfinite(float(value))
    if not is_number or value < 0 or (value == 0 and not or_zero):
        bound = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name} must be a finite number, {bound}; got {value!r}.")


def check_weights(sample_weight: ArrayLike | None, n_rows: int) -> Array:
    """Return one finite, non-negative weight a row."""
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; give one weight a row, shape ({n_rows},)."
        )
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError("sample_weight must be finite and not negative; use 0 to drop a row.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; give at least one row a positive weight.")
    return weights


def draw_seed(random_state: Seed) -> int:
    """Turn any ``random_state`` into an integer, without touching the global generator."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    check_count(random_state, "random_state", minimum=0)
    return int(random_state) % 2**32  # the most that scikit-learn's own estimators take


def memory_limit() -> float:
    """Bytes of memory on this machine or in this container; infinite where unknown."""
    limit = np.inf
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cgroup = Path("/sys/fs/cgroup/memory.max")
    if os.access(cgroup, os.R_OK) and (text := cgroup.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    return limit


def check_memory(n_bytes: float, task: str, alternative: str) -> None:
    if n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{task} needs about {n_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{limit / 1e9:,.0f} GB. {alternative}"
        )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}. Install it with "
            f'`pip install ".[{extra}]"` in a clone of sklearn_cas4dl.'
        ) from error
