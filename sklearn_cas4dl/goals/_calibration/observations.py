"""Reading a calibration's observations and their noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from ..._core.typing import Array
from ...storage import Record, floats, list_of, text
from ...tables import Outputs, collected, is_frame, read_run, to_floats

UNKNOWN = "unknown"  # stands for None, which a study file cannot hold
FIRST_RUNS = 8  # are spread over the inputs, so they show an output's usual size
WILD_GAP = 30  # times as far from the observations as any ordinary result
HUGE = 1e100  # times the usual size: wild however many there are, as squares would overflow


class ObservedData:
    """The numbers that were observed, in the order given, and which outputs they are.

    ``stds`` is NaN where the noise is unknown. Without ``outputs``, the arguments are checked as
    far as they can be on their own.
    """

    def __init__(self, observed: Any, noise: Any, outputs: Outputs | None) -> None:
        output_names = outputs.names if outputs else None
        values, own, unmatched = _read(observed, "observed", output_names)
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                "observed must hold at least one number and no infinity; NaN marks an output that "
                "was not observed."
            )
        is_seen = ~np.isnan(values)
        positions = np.arange(own.size) if outputs is None else _positions(own, outputs)
        self.values, self.positions = values[is_seen], positions[is_seen]
        names = [output_names[k] for k in positions] if output_names else own.names
        self.names = names and np.array(names)[is_seen].tolist()
        if own.names and outputs and not output_names and not set(own.names) <= set(outputs.labels):
            unmatched = [stem for stem in own.groups() if len(own.groups()) > 1]
        self.outputs = outputs
        self.unmatched_labels = {"observed": unmatched}  # of values that were taken in order
        self.root: Array | None = None
        if (noise := _with_none(noise)) is None:
            self.stds = np.full(len(self.values), np.nan)
            return
        labels = names or (outputs.labels if outputs else [])
        sizes, found, unmatched = _read(noise, "noise", output_names or names, labels)
        self.unmatched_labels["noise"] = unmatched
        table = as_plain(observed)
        if own.names and isinstance(table, LabelledTable) and found.shape == table.values.shape:
            # A table's curves are read a column at a time, so the noise in its shape is too.
            like_table = replace(table, values=sizes.reshape(found.shape))
            sizes, found, _ = _read(like_table, "noise", output_names)
        if found.shape == (own.size, own.size):
            self.root = _root_of(sizes.reshape(found.shape)[np.ix_(is_seen, is_seen)])
            self.stds = np.linalg.norm(self.root, axis=1)
        elif not found.names:
            self.stds = _checked(_one_each(sizes, found, own)[is_seen])
        elif names or outputs:
            _check_curve_lengths(found, labels)
            self.stds = _by_name(noise, sizes, found, np.array(labels)[is_seen].tolist())
        else:  # the names mean nothing until the outputs' are known
            self.stds = _checked(sizes[~np.isnan(sizes)])

    def check_labels(self) -> None:
        """Raise if labelled values could only be taken in order, which may not be the outputs'."""
        if self.outputs is None:
            return
        names = list(self.outputs.groups()) if self.outputs.names else []
        if len(names) == 1:
            return  # along a lone curve or field, labels can only stand for positions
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
        if not self.names or not len(unknown):
            return [([], unknown)] if len(unknown) else []
        groups = Outputs((len(unknown),), [self.names[k] for k in unknown]).groups()
        curves = groups.keys() - self.names
        single = [name for name in groups if name not in curves]
        levels = [([name], unknown[at]) for name, at in groups.items() if name in curves]
        if single:
            levels.append((single, unknown[[groups[name][0] for name in single]]))
        return levels

    def differences(self, Y: Array) -> Array:
        return Y[:, self.positions] - self.values

    def usual_sizes(self, Y: Array) -> Array:
        """Return a scale for each observation, which wild results do not sway."""
        first = np.quantile(abs(self.differences(Y[:FIRST_RUNS])), 0.25, axis=0, method="lower")
        sizes = np.fmax(np.maximum(first, abs(self.values)), self.stds)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def of_use(self, Y: Array) -> Array:
        """Return the observed outputs; NaN for a wild run, such as one that returned a penalty."""
        results = Y[:, self.positions]
        if len(rows := np.flatnonzero(np.isfinite(results).all(1))):
            sizes = self.usual_sizes(Y[rows]).clip(max=HUGE)
            far = (abs(self.differences(Y[rows])).clip(max=2 * HUGE * sizes) / sizes).max(1)
            ranked = np.sort(far).clip(min=1)
            ordinary = ranked[:-1][ranked[1:] > WILD_GAP * ranked[:-1]].min(initial=HUGE)
            results[rows[far > ordinary]] = np.nan
        return results

    def whitened(self, differences: Array, stds: Array) -> Array:
        """Return them as independent errors of unit variance, along the last axis."""
        if self.root is None:
            return differences / stds
        columns = differences.reshape(-1, len(stds)).T
        solved = linalg.solve_triangular(self.root, columns, lower=True, check_finite=False)
        return solved.T.reshape(differences.shape)


@dataclass(eq=False)
class LabelledTable:
    """A frame of any library. Its labels are empty unless some are text."""

    values: Array
    column_labels: Sequence[str]
    row_labels: Sequence[str]

    @classmethod
    def record(cls) -> Record:
        labels = dict.fromkeys(["column_labels", "row_labels"], list_of(text))
        return Record("calibration.table", cls, {"values": floats(None, None), **labels})

    @classmethod
    def of(cls, table: Any) -> "LabelledTable":
        values = to_floats(np.asarray(table))
        columns = getattr(table, "column_names", getattr(table, "columns", ()))
        rows = table.index if hasattr(table, "iloc") else ()
        return cls(values.reshape(len(values), -1), _as_text(columns), _as_text(rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype)

    def as_covariance(self, names: list[str]) -> Any:
        """Return a covariance in the order of ``names``, and any other table as it is."""
        columns, rows = list(self.column_labels), list(self.row_labels or self.column_labels)
        is_square = len(self.values) == len(columns) and (len(columns) > 1 or self.row_labels)
        if not is_square or set(rows) != set(columns) or not set(columns) & set(names):
            return self
        if missing := [name for name in names if columns.count(name) != 1]:
            raise ValueError(f"as a covariance, it needs one row and column for each of {missing}")
        return self.values[np.ix_(*([side.index(n) for n in names] for side in (rows, columns)))]

    def by_name(self, names: list[str] | None) -> Any:
        """Return a dict along the side whose labels name outputs, or else the bare numbers."""
        known = {*names, *Outputs((len(names),), names).groups()} if names else set()
        sides = [(self.column_labels, self.values.T), (self.row_labels, self.values)]
        named = [side for side in sides if known & set(side[0])]
        if not known:
            named = [side for side in sides if 1 < len(set(side[0])) == self.values.size]
        if not named:
            return self.values
        labels, parts = named[0]
        if len(set(labels)) < len(labels):
            raise ValueError("a label occurs twice; give a dict, with a list for each curve")
        is_number = parts.shape[1] == 1
        return dict(zip(labels, parts[:, 0] if is_number else parts, strict=True))

    def labels_of_values(self) -> list[str]:
        """Return the labels that tell values apart, which a lone heading does not."""
        sides = (self.column_labels, self.row_labels)
        return [label for side in sides if len(side) > 1 for label in side]


def _as_text(labels: Any) -> list[str]:
    """Of a label in several levels, take the first that is text."""
    parts = (label if isinstance(label, tuple) else (label,) for label in labels)
    found = [str(next((p for p in each if isinstance(p, str)), "")) for each in parts]
    if not any(found):
        return []
    return [word or str(label) for word, label in zip(found, labels, strict=True)]


def as_plain(given: Any) -> Any:
    """Turn Series, frames, tensors and masks into what reads the same, and can be stored."""
    if isinstance(given, Real | str | LabelledTable | None):
        return given
    if isinstance(given, Mapping):
        return {name: _as_part(part) for name, part in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(_as_part, given))
    if is_frame(given):
        return LabelledTable.of(collected(given))
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        return {name: to_floats(given[name]).squeeze() for name in fields}
    if type(given) is np.ndarray:
        return given
    values, outputs = read_run(given)
    if outputs.names:
        return dict(zip(outputs.names, values.tolist(), strict=True))
    if hasattr(given, "iloc") and _as_text(given.index):
        return LabelledTable.of(given)
    return values.reshape(outputs.shape)


def _as_part(part: Any) -> Any:
    """The labels within one output are not those of outputs."""
    return part if isinstance(part, Real | str | None) else to_floats(part)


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
    given, stds = dict(zip(found.labels, sizes, strict=True)), np.empty(len(names))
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
    if (bad := stds[~(np.isfinite(stds) & (stds > 0))]).size:
        raise ValueError(f"noise must be positive and finite for each observation; got {bad[0]}.")
    return stds


def _root_of(covariance: Array) -> Array:
    sizes = np.sqrt(abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if np.isfinite(covariance).all() and (abs(covariance - covariance.T) <= 1e-8 * sizes).all():
        root, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if not failed:
            return np.asarray(root)
    raise ValueError("noise, as a covariance, must be finite, symmetric and positive definite.")
