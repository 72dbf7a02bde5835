"""Checks of a CAS4DLRegressor's settings, all made before any run is spent."""

import os
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from .._core.validation import check_count, check_option, check_positive
from ..goals import Goal
from ..oracles import CommandOracle, PointwiseOracle
from ..oracles._dispatch import count_jobs


def check_settings(model: Any) -> None:
    for name in ("oracle", "extra_dictionary"):
        value = getattr(model, name)
        if value is not None and not callable(value):
            raise TypeError(
                f"{name} must be a callable that takes a batch of points; got {value!r}."
            )
    check_option(model.sampling, "sampling", ("auto", "tangent", "christoffel", "uniform"))
    check_option(model.on_error, "on_error", ("record", "raise"))
    check_option(model.on_fill_value, "on_fill_value", ("fail", "train"))
    if not isinstance(model.jac, bool | np.bool_):
        raise TypeError(
            f"jac must be True or False; got {model.jac!r:.80}. Have the oracle return (y, dy), "
            "and set jac=True."
        )
    if model.target_error is not None:
        check_positive(model.target_error, "target_error")
    if not isinstance(model.journal, str | os.PathLike | None):
        raise TypeError(f"journal must be the path of a file; got {model.journal!r}.")
    if model.sampler is not None and not hasattr(model.sampler, "sample"):
        raise TypeError(f"sampler must be a ChristoffelSampler; got {model.sampler!r}.")
    if model.goal is not None and not isinstance(model.goal, Goal):
        raise TypeError(
            f"goal must be one of sklearn_cas4dl.goals, such as Optimum(); got {model.goal!r}."
        )


def check_parallel(model: Any) -> None:
    """Under ``n_parallel``, refuse the oracles and settings that need rounds."""
    n_parallel = model.n_parallel
    if n_parallel is None:
        return
    check_count(n_parallel, "n_parallel")

    oracle = model.oracle
    if not isinstance(oracle, PointwiseOracle):
        raise TypeError(
            "n_parallel starts runs one by one, so it needs a PointwiseOracle or a CommandOracle; "
            f"got oracle={oracle!r}. Wrap a function of one point, or leave n_parallel out."
        )
    if oracle.n_jobs is not None:
        n_jobs = count_jobs(oracle.n_jobs)
        if n_jobs < n_parallel:
            raise ValueError(
                f"n_parallel={n_parallel}, but the oracle's n_jobs allows only {n_jobs} at a time. "
                "Make them equal, or leave n_jobs out."
            )
    if np.iterable(model.n_samples):
        raise ValueError(
            f"n_samples={model.n_samples!r} sets the sizes of rounds, but n_parallel does not wait "
            "for rounds. Give n_samples as one budget, or leave n_parallel out."
        )
    if model.count_repeats:
        raise ValueError(
            "count_repeats=True counts the draws of the paper's rounds, but n_parallel does not "
            "wait for rounds. Leave one of them out."
        )


def check_schedule(n_samples: Any, has_prior_runs: bool) -> list[int]:
    """Return the totals of runs that the user asks for. With prior runs, there need be none."""
    if has_prior_runs and isinstance(n_samples, Integral) and n_samples == 0:
        return [0]
    totals = list(n_samples) if np.iterable(n_samples) else [n_samples]
    is_whole = all(isinstance(total, Integral) and not isinstance(total, bool) for total in totals)
    if not (totals and is_whole and all(a < b for a, b in pairwise([0, *totals]))):
        raise ValueError(
            "n_samples must be a positive integer budget, or an increasing schedule of cumulative "
            f"totals such as [50, 100, 200]; got {n_samples!r}."
        )
    return [int(total) for total in totals]


def oracle_gives_gradients(oracle: Any, jac: bool) -> bool:
    """An oracle that reads a solver's files knows that itself, and needs no ``jac``."""
    if not isinstance(oracle, CommandOracle):
        return oracle_returns_pairs(oracle, jac)
    reads_gradients = bool(getattr(oracle, "jac", False))
    if jac and not reads_gradients:
        raise ValueError(
            "jac=True, but none of the oracle's outputs has a `gradient` key to say where the "
            "solver writes its derivatives."
        )
    return reads_gradients


def oracle_returns_pairs(oracle: Any, jac: bool) -> bool:
    """Say whether the user's function returns ``(y, dy)``."""
    return bool(jac) and oracle is not None and not isinstance(oracle, CommandOracle)
