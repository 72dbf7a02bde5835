"""Reading a calibration's observations and their noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._core.typing import Array
from ...tables import Outputs, read_run
from ...transforms import FIRST_RUNS, is_outlier, usual_distance
from .._models import LARGEST
from .labelled import LabelledTable, as_plain, positions_along, split_off_noise

# This stands for None, which a study file cannot hold.
UNKNOWN = "unknown"
# Outputs without names are one curve of this name.
UNNAMED = "y"
# A run this many times as far from the observations as any ordinary one counts as failed.
WILD_GAP = 30
POSITIONS_HINT = (
    "To have a function's curves interpolated, index both them and observed by position. Whole "
    'numbers count as positions only in a named index, as from rename_axis("time").'
)


class ObservedData:
    """The numbers that were observed, in the order given, and which outputs they are.

    ``positions`` are their places among the outputs, and ``along`` their times or places on their
    own curves. ``stds`` is NaN where the noise is unknown. Without ``outputs``, the arguments are
    checked as far as they can be on their own.
    """

    def __init__(self, observed: Any, noise: Any, outputs: Outputs | None) -> None:
        self.outputs = outputs
        observed, noise = split_off_noise(observed, noise, outputs)
        output_names = outputs.names if outputs else None
        values, own, unmatched = _read(observed, "observed", output_names)
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                "observed must hold at least one number and no infinity; NaN marks an output that "
                "was not observed."
            )
        is_seen = ~np.isnan(values)
        positions = np.arange(own.size) if outputs is None else _positions(own, outputs)
        self.values = values[is_seen]
        self.positions = positions[is_seen]
        self.along = positions_along(observed, outputs or own)[self.positions]
        names = [output_names[k] for k in positions] if output_names else own.names
        self.names = names and np.array(names)[is_seen].tolist()

        # Labels go unused where the outputs have no names, and the values are taken in order.
        if own.names and outputs and not output_names and not set(own.names) <= set(outputs.labels):
            unmatched = [stem for stem in own.groups() if len(own.groups()) > 1]
        self.unmatched_labels = {"observed": unmatched}

        self.root: Array | None = None  # the Cholesky factor, if the noise is a covariance
        self.stds = np.full(len(self.values), np.nan)
        noise = _with_none(noise)
        if noise is not None:
            self.stds = self._read_noise(noise, as_plain(observed), own, names, is_seen)

    def _read_noise(
        self, noise: Any, observed: Any, own: Outputs, names: list[str] | None, is_seen: Array
    ) -> Array:
        """Return the standard deviations. ``own`` and ``names`` describe what was ``observed``."""
        outputs = self.outputs
        output_names = outputs.names if outputs else None
        labels = names or (outputs.labels if outputs else [])
        sizes, found, unmatched = _read(noise, "noise", output_names or names, labels)
        self.unmatched_labels["noise"] = unmatched

        is_table = own.names and isinstance(observed, LabelledTable)
        if is_table and found.shape == observed.values.shape:
            # A table's curves are read a column at a time, so the noise in its shape is too.
            like_table = replace(observed, values=sizes.reshape(found.shape))
            sizes, found, _ = _read(like_table, "noise", output_names)

        if found.shape == (own.size, own.size):
            self.root = _root_of(sizes.reshape(found.shape)[np.ix_(is_seen, is_seen)])
            return np.linalg.norm(self.root, axis=1)
        if not found.names:
            return _checked(_one_each(sizes, found, own)[is_seen])
        if names or outputs:
            _check_curve_lengths(found, labels)
            return _by_name(noise, sizes, found, np.array(labels)[is_seen].tolist())
        # The noise's names mean nothing until the outputs' are known.
        return _checked(sizes[~np.isnan(sizes)])

    def check_labels(self) -> None:
        """Raise if labelled values could only be taken in order, which may not be the outputs'."""
        if self.outputs is None:
            return
        names = list(self.outputs.groups()) if self.outputs.names else []
        if len(names) == 1:
            return  # Along a lone curve or field, labels can only stand for positions.
        for argument, labels in self.unmatched_labels.items():
            if labels:
                known = f"are {names}" if names else "have no names"
                raise ValueError(
                    f"{argument} has labels such as {labels[0]!r}, but the outputs {known}. "
                    "Give both the same names, or give an array in the outputs' order."
                )

    def unknown_levels(self) -> list[tuple[list[str], Array]]:
        """Return the outputs' names and the observations' positions, for each unknown noise level.

        One value cannot tell a level, so the outputs that are single numbers share one.
        """
        unknown = np.flatnonzero(np.isnan(self.stds))
        if not len(unknown):
            return []
        if not self.names:
            return [([], unknown)]
        groups = Outputs((len(unknown),), [self.names[k] for k in unknown]).groups()
        curves = groups.keys() - self.names
        single = [name for name in groups if name not in curves]
        levels = [([name], unknown[at]) for name, at in groups.items() if name in curves]
        if single:
            levels.append((single, unknown[[groups[name][0] for name in single]]))
        return levels

    def curves(self) -> dict[str, Array]:
        """Return which observations belong to each output that is not a single number."""
        if not self.names:
            return {UNNAMED: np.arange(len(self.values))}
        groups = Outputs((len(self.names),), self.names).groups()
        return {name: np.array(at) for name, at in groups.items() if self.names[at[0]] != name}

    def differences(self, Y: Array) -> Array:
        return Y[:, self.positions] - self.values

    def usual_sizes(self, Y: Array) -> Array:
        """Return a scale for each observation, which wild results do not sway."""
        first = abs(self.differences(Y[:FIRST_RUNS]))
        misses = np.apply_along_axis(usual_distance, 0, first)
        sizes = np.fmax(np.maximum(misses, abs(self.values)), self.stds)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def of_use(self, Y: Array) -> Array:
        """Return the observed outputs; NaN for a wild run, such as one that returned a penalty."""
        results = Y[:, self.positions]
        rows = np.flatnonzero(np.isfinite(results).all(1))
        if len(rows):
            sizes = self.usual_sizes(Y[rows]).clip(max=LARGEST)
            with np.errstate(over="ignore"):
                distances = (abs(self.differences(Y[rows])) / sizes).max(1)
            is_wild = is_outlier(distances, WILD_GAP, usual=1.0) | (distances > LARGEST)
            results[rows[is_wild]] = np.nan
        return results

    def whitened(self, differences: Array, stds: Array) -> Array:
        """Return them as independent errors of unit variance, along the last axis."""
        if self.root is None:
            return differences / stds
        columns = differences.reshape(-1, len(stds)).T
        solved = linalg.solve_triangular(self.root, columns, lower=True, check_finite=False)
        return solved.T.reshape(differences.shape)


def _with_none(noise: Any) -> Any:
    if isinstance(noise, Mapping):
        return {name: _with_none(part) for name, part in noise.items()}
    return None if isinstance(noise, str) and noise == UNKNOWN else noise


def _read(
    given: Any, name: str, names: list[str] | None, covariance_of: list[str] | None = None
) -> tuple[Array, Outputs, list[str]]:
    """Return the flat values, their shape and names, and a table's labels if they went unused."""
    try:
        given = as_plain(given)
        if isinstance(given, LabelledTable) and covariance_of:
            given = given.as_covariance(covariance_of)
        if not isinstance(given, LabelledTable):
            return *read_run(given), []
        values, found = read_run(given.by_name(names))
        return values, found, [] if found.names else given.labels_of_values()
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot use {name}: {error}.") from None


def _positions(own: Outputs, outputs: Outputs) -> Array:
    """Match by name where both have names, and otherwise in order."""
    if own.names and outputs.names:
        groups = outputs.groups()
        places = {name: k for k, name in enumerate(outputs.names)}
        for stem, members in own.groups().items():
            if stem not in groups:
                raise ValueError(
                    f"observed names the unknown output {stem!r}; the outputs are {list(groups)}."
                )
            if {own.names[k] for k in members} != {outputs.names[k] for k in groups[stem]}:
                raise ValueError(
                    f"observed[{stem!r}] has {len(members)} values, but a run has "
                    f"{len(groups[stem])}. Put NaN where nothing was observed. " + POSITIONS_HINT
                )
        return np.array([places[name] for name in own.names])
    if own.names and set(own.names) <= set(outputs.labels):
        return np.array([outputs.labels.index(name) for name in own.names])
    own_shape = [n for n in own.shape if n != 1]
    shape = [n for n in outputs.shape if n != 1]
    if own.size != outputs.size or (own_shape != shape and min(len(own_shape), len(shape)) > 1):
        raise ValueError(
            f"observed has {own.size} values, in shape {own.shape}, but a run has {outputs.size}, "
            f"in shape {outputs.shape}. Give one for each output, and NaN where there is none. "
            + POSITIONS_HINT
        )
    return np.arange(own.size)


def _one_each(sizes: Array, found: Outputs, own: Outputs) -> Array:
    if found.shape and found.size != own.size:
        raise ValueError(
            f"noise has shape {found.shape} for {own.size} observations. Give one standard "
            f"deviation, {own.size} of them, or a {own.size} x {own.size} covariance."
        )
    return np.broadcast_to(sizes, own.size)


def _check_curve_lengths(found: Outputs, names: list[str]) -> None:
    """The noise of a longer curve would be cut short, and perhaps at the wrong end."""
    given = found.groups()
    for stem, members in Outputs((len(names),), names).groups().items():
        if len(given.get(stem, ())) > len(members):
            raise ValueError(
                f"noise[{stem!r}] has {len(given[stem])} values for {len(members)} observations. "
                "Give one standard deviation, or one for each."
            )


def _by_name(noise: Any, sizes: Array, found: Outputs, names: list[str]) -> Array:
    """One number may stand for a whole curve."""
    given = dict(zip(found.labels, sizes, strict=True))
    stds = np.empty(len(names))
    parts = noise.items() if isinstance(noise, Mapping) else ()
    unknown = {str(name) for name, part in parts if part is None}
    for stem, members in Outputs((len(names),), names).groups().items():
        for k in members:
            if names[k] not in given and stem not in given:
                raise ValueError(
                    f"noise has no value for the observed output {names[k]!r}; it names "
                    f"{list(found.groups())}. Give it one, or {UNKNOWN!r}."
                )
            key = names[k] if names[k] in given else stem
            stds[k] = np.nan if key in unknown else _checked(np.array([given[key]]))[0]
    return stds


def _checked(stds: Array) -> Array:
    bad = stds[~(np.isfinite(stds) & (stds > 0))]
    if bad.size:
        raise ValueError(f"noise must be positive and finite for each observation; got {bad[0]}.")
    return stds


def _root_of(covariance: Array) -> Array:
    sizes = np.sqrt(abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if np.isfinite(covariance).all() and (abs(covariance - covariance.T) <= 1e-8 * sizes).all():
        root, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if not failed:
            return np.asarray(root)
    raise ValueError("noise, as a covariance, must be finite, symmetric and positive definite.")
