"""Reading a calibration's observations and their noise."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from ..._core.typing import Array
from ...tables import Outputs, is_frame, read_run


class ObservedData:
    """The numbers that were observed, in the order given, and which outputs they are.

    Without ``outputs``, the arguments are checked as far as they can be on their own.
    """

    def __init__(self, observed: Any, noise: Any, outputs: Outputs | None) -> None:
        values, own = _read(observed, "observed")
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                "observed must hold at least one number and no infinity; NaN marks an output that "
                "was not observed."
            )
        is_seen = ~np.isnan(values)
        positions = np.arange(own.size) if outputs is None else _positions(own, outputs)
        self.values, self.positions = values[is_seen], positions[is_seen]
        names = own.names or (outputs.labels if outputs else None)
        sizes, found = _read(noise, "noise")
        self.root: Array | None = None
        if found.shape == (own.size, own.size):
            _check_order(noise, names)
            self.root = _root_of(sizes.reshape(found.shape)[np.ix_(is_seen, is_seen)])
            self.stds = np.linalg.norm(self.root, axis=1)
        elif not found.names:
            self.stds = _checked(_one_each(sizes, found, own)[is_seen])
        elif names:
            self.stds = _checked(_by_name(sizes, found, np.array(names)[is_seen].tolist()))
        else:  # the names mean nothing until the outputs' are known
            self.stds = _checked(sizes[~np.isnan(sizes)])

    def residuals(self, Y: Array) -> Array:
        """Return the results less the observations, as independent errors of unit variance."""
        differences = Y[:, self.positions] - self.values
        if self.root is None:
            return differences / self.stds
        return linalg.solve_triangular(self.root, differences.T, lower=True).T


def as_plain(given: Any) -> Any:
    """Turn Series, frames, tensors and masks into dicts and arrays that read the same."""
    if isinstance(given, Real | None) or type(given) is np.ndarray:
        return given
    if isinstance(given, Mapping):
        return {name: as_plain(part) for name, part in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(as_plain, given))
    values, outputs = read_run(np.asarray(given) if is_frame(given) else given)
    if outputs.names:
        return dict(zip(outputs.names, values.tolist(), strict=True))
    return values.reshape(outputs.shape)


def _read(given: Any, name: str) -> tuple[Array, Outputs]:
    try:
        return read_run(np.asarray(given) if hasattr(given, "columns") else given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot use {name}: {error}.") from None


def _positions(own: Outputs, outputs: Outputs) -> Array:
    """Match by name where both have names, and otherwise in order."""
    if own.names and outputs.names:
        groups, places = outputs.groups(), {name: k for k, name in enumerate(outputs.names)}
        for stem, members in own.groups().items():
            if stem not in groups:
                raise ValueError(
                    f"observed names the unknown output {stem!r}; the outputs are {list(groups)}."
                )
            if {own.names[k] for k in members} != {outputs.names[k] for k in groups[stem]}:
                raise ValueError(
                    f"observed[{stem!r}] has {len(members)} values, but a run has "
                    f"{len(groups[stem])}. Put NaN where nothing was observed."
                )
        return np.array([places[name] for name in own.names])
    if own.names and set(own.names) <= set(outputs.labels):
        return np.array([outputs.labels.index(name) for name in own.names])
    own_shape, shape = ([n for n in each.shape if n != 1] for each in (own, outputs))
    if own.size != outputs.size or (own_shape != shape and min(len(own_shape), len(shape)) > 1):
        raise ValueError(
            f"observed has {own.size} values, in shape {own.shape}, but a run has {outputs.size}, "
            f"in shape {outputs.shape}. Give one for each output, and NaN where there is none."
        )
    return np.arange(own.size)


def _one_each(sizes: Array, found: Outputs, own: Outputs) -> Array:
    if found.shape and found.size != own.size:
        raise ValueError(
            f"noise has shape {found.shape} for {own.size} observations. Give one standard "
            f"deviation, {own.size} of them, or a {own.size} x {own.size} covariance."
        )
    return np.broadcast_to(sizes, own.size)


def _by_name(sizes: Array, found: Outputs, names: list[str]) -> Array:
    """One number may stand for a whole curve."""
    given, stds = dict(zip(found.labels, sizes, strict=True)), np.empty(len(names))
    for stem, members in Outputs((len(names),), names).groups().items():
        for k in members:
            if names[k] not in given and stem not in given:
                raise ValueError(
                    f"noise has no value for the observed output {names[k]!r}; it names "
                    f"{list(found.groups())}."
                )
            stds[k] = given[names[k] if names[k] in given else stem]
    return stds


def _checked(stds: Array) -> Array:
    if (bad := stds[~(np.isfinite(stds) & (stds > 0))]).size:
        raise ValueError(f"noise must be positive and finite for each observation; got {bad[0]}.")
    return stds


def _check_order(covariance: Any, names: list[str] | None) -> None:
    labels = list(getattr(covariance, "columns", ()))
    if names and set(labels) == set(names) and labels != names:
        raise ValueError(f"noise lists the outputs as {labels}; put them in the order {names}.")


def _root_of(covariance: Array) -> Array:
    sizes = np.sqrt(abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if np.isfinite(covariance).all() and (abs(covariance - covariance.T) <= 1e-8 * sizes).all():
        root, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if not failed:
            return np.asarray(root)
    raise ValueError("noise, as a covariance, must be finite, symmetric and positive definite.")
