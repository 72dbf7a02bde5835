"""Reading the derivatives that a simulator returned, for one run or for a batch."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._core.typing import Array
from ._answers import count_rows, named_parts
from ._columns import Columns, Encoded
from ._frames import as_frame, collected, column_names, is_frame
from ._labels import find_rows, is_transposed, match_rows, row_labels
from ._numbers import MAX_DEPTH, is_blank, is_missing, to_floats
from ._outputs import Outputs

LARGEST = 1e150  # a derivative beyond this, as at a singularity, squares to infinity or nearly


def read_gradients(
    dy: Any,
    X: Any,
    columns: Columns,
    outputs: Outputs,
    *,
    y: Any = None,
    name: str = "dy",
    derived: bool = False,
) -> Array:
    """Read the outputs' derivatives at the rows of ``X``.

    Parameters
    ----------
    dy : array-like, tensor, Series, DataFrame, dict, list of runs, or None
        Of shape (n_points, *outputs.shape, n_features), or with the outputs flat, or without the
        categories. Labels may name inputs, outputs or (output, input) pairs, at any depth, and
        rows of ``X``. What they leave out is unknown. Unlabelled inputs are in the order of ``X``.
    X : table
        The points, as the user or the oracle has them.
    columns, outputs
        The inputs, and what `read_outputs` found in ``y``.
    y : optional
        The results as they came. If labels put those in another order, ``dy`` needs labels too.
    name, derived
        As for `read_outputs`.

    Returns
    -------
    ndarray of shape (n_points, outputs.size, n_features)
        A float64 copy in the order of ``columns``. What is missing or infinite is NaN, and so is
        the derivative by a category.
    """
    X = X.points if isinstance(X, Encoded) else collected(X)
    block = _Block.whole(count_rows(X), columns, outputs, X)
    rows = None if y is None else match_rows(collected(y), X, derived)
    is_shuffled = rows is not None and not np.array_equal(rows, np.arange(len(block.target)))
    try:
        _fill_batch(block, collected(dy), X, derived, is_shuffled)
    except ValueError as error:
        raise ValueError(f"Cannot use {name}: {error}.") from None
    return block.finished()


def read_gradient(dy: Any, columns: Columns, outputs: Outputs, X: Any = None) -> Array:
    """Read one run's derivatives into shape (outputs.size, n_features), as `read_gradients` does.

    ``X`` is the table that the point came from. The message of a ValueError is a clause.
    """
    block = _Block.whole(1, columns, outputs, X)
    _fill_run(block, dy)
    return block.finished()[0]


def snapshot(dy: Any, depth: int = 0) -> Any:
    """Copy derivatives with their labels, as a solver may use its buffer or its graph again."""
    if dy is None or is_frame(dy) or hasattr(dy, "iloc"):
        return dy.copy() if hasattr(dy, "iloc") else dy
    if depth < MAX_DEPTH and (named := named_parts(dy)) is not None:
        return {key: snapshot(part, depth + 1) for key, part in named.items()}
    if depth < MAX_DEPTH and _holds_labels(dy):
        return [snapshot(part, depth + 1) for part in dy]
    try:
        return to_floats(dy)
    except ValueError:
        return dy


@dataclass
class _Block:
    """The derivatives of some outputs by some inputs, which each label narrows down."""

    target: Array  # (n_runs, n_outputs, n_features), shared by all blocks
    columns: Columns
    outputs: Outputs
    of: list[int]  # outputs
    by: list[int]  # inputs
    shape: tuple[int, ...]  # of those outputs
    has_output: bool = False  # whether a label has chosen them
    has_input: bool = False

    @classmethod
    def whole(cls, n_runs: int, columns: Columns, outputs: Outputs, X: Any) -> "_Block":
        by, names = list(range(columns.n_features)), column_names(X)
        if names and columns.names and set(names) == set(columns.names):
            by = [columns.names.index(name) for name in names]
        target = np.full((n_runs, outputs.size, len(by)), np.nan)
        return cls(target, columns, outputs, list(range(outputs.size)), by, outputs.shape)

    def finished(self) -> Array:
        self.target[~(np.abs(self.target) <= LARGEST)] = np.nan
        self.target[..., self.columns.categories] = np.nan
        return self.target

    def at_run(self, row: int) -> "_Block":
        return replace(self, target=self.target[row : row + 1])

    def of_outputs(self, positions: list[int]) -> "_Block":
        shape: tuple[int, ...] = () if len(positions) == 1 else (len(positions),)
        shape = self.shape if len(positions) == len(self.of) > 1 else shape
        return replace(self, of=positions, shape=shape, has_output=True)

    def by_input(self, column: int) -> "_Block":
        return replace(self, by=[column], has_input=True)

    def named(self, labels: list[Any]) -> list["_Block"]:
        """Return the block of each label. If all name both an output and an input, the output."""
        if len(set(labels)) < len(labels):
            raise ValueError("two of its parts have the same label")
        if all(isinstance(label, tuple) and len(label) == 2 for label in labels):
            return [self.named([of])[0].named([by])[0] for of, by in labels]
        outputs: dict[str, list[int]] = {}
        if not self.has_output:
            outputs = {label: [k] for k, label in enumerate(self.outputs.labels)}
            outputs |= self.outputs.groups()
        inputs: dict[Any, int] = {}
        if not self.has_input:
            inputs = {name: j for j, name in enumerate(self.columns.names or self.by)}
        if all(label in outputs for label in labels):
            return [self.of_outputs(outputs[label]) for label in labels]
        if all(label in inputs for label in labels):
            return [self.by_input(inputs[label]) for label in labels]
        odd = [label for label in labels if label not in inputs and label not in outputs] or labels
        known = [f"the inputs {list(inputs)!s:.200}"] if inputs else []
        known += [f"the outputs {list(self.outputs.groups())!s:.200}"] if outputs else []
        advice = "; give X named columns, or pass a plain array" * (not self.columns.names)
        among = ", nor among ".join(known) or "the rows of X"
        raise ValueError(f"its labels {odd[:6]} are not among {among}{advice}")

    def put(self, values: Array, runs: tuple[int, ...]) -> None:
        """Take unlabelled numbers, whose first axis counts the ``runs`` if there is one."""
        if is_blank(values):
            return
        numeric = [j for j in self.by if j not in self.columns.categories]
        for by in (self.by, numeric):
            for shape in (self.shape, (len(self.of),)):
                if _fits(values.shape, runs, shape, len(by)):
                    values = values.reshape(len(self.target), len(self.of), len(by))
                    self.target[:, np.array(self.of)[:, None], by] = values
                    return
        axes = ["points"] * len(runs) + ["outputs"] * bool(self.shape)
        expected = (*runs, *self.shape)
        if not self.has_input:
            axes, expected = [*axes, "inputs"], (*expected, len(self.by))
        part = f" of {self.outputs.labels[self.of[0]]!r}" * self.has_output
        part += f" by {self.columns.label(self.by[0])}" * self.has_input
        raise ValueError(
            f"the derivatives{part} have shape {values.shape}, and must have shape {expected}"
            + (f" (axes: {', '.join(axes)})" if axes else "")
        )


def _fits(found: tuple[int, ...], runs: tuple[int, ...], shape: tuple[int, ...], n_by: int) -> bool:
    """Axes of length 1 may come and go, but the inputs come last and the runs first."""
    if (n_by > 1 and found[-1:] != (n_by,)) or (runs > (1,) and found[:1] != runs):
        return False
    return [n for n in found if n != 1] == [n for n in (*runs, *shape, n_by) if n != 1]


def _is_counted(labels: Any) -> bool:
    return all(isinstance(label, Integral) and label == k for k, label in enumerate(labels))


def _labelled_parts(dy: Any) -> list[tuple[Any, Any]] | None:
    """Return a dict's items, or the columns of a frame that has labelled them."""
    if is_frame(dy):
        if _is_counted(dy.columns):
            return None
        if hasattr(dy, "iloc"):
            return list(dy.items())
        return [(column.name, column.to_numpy()) for column in as_frame(dy).iter_columns()]
    if isinstance(dy, np.ndarray) and dy.dtype.names:
        return [(field, dy[field]) for field in dy.dtype.names]
    if hasattr(dy, "_asdict"):
        dy = dy._asdict()
    return list(dy.items()) if isinstance(dy, Mapping) else None


def _holds_labels(dy: Any) -> bool:
    """Whether it is a sequence with labelled parts, at any depth."""
    has_objects = str(getattr(dy, "dtype", "")) == "object" and dy.ndim > 0
    return (has_objects or isinstance(dy, list | tuple)) and any(
        hasattr(part, "keys") or hasattr(part, "_asdict") or is_frame(part) or _holds_labels(part)
        for part in dy
    )


def _fill_run(block: _Block, dy: Any) -> None:
    if is_missing(dy):
        return
    parts, index = _labelled_parts(dy), row_labels(dy)
    if index is not None and not _is_counted(index):
        if not is_frame(dy):
            parts = list(dy.items())
        elif len(index) == 1 and not isinstance(index[0], str | tuple):  # the point's own label
            return _fill_run(block, dy.iloc[0])
        elif parts is None:
            parts = list(dy.iterrows())
    if parts is not None:
        blocks = block.named([label for label, _ in parts])
        for inner, (_, part) in zip(blocks, parts, strict=True):
            _fill_run(inner, part)
    elif _holds_labels(dy) and len(dy) == len(block.of):
        for position, part in zip(block.of, dy, strict=True):
            _fill_run(block.of_outputs([position]), part)
    elif _holds_labels(dy):
        raise ValueError(f"it lists {len(dy)} labelled gradients for {len(block.of)} outputs")
    else:
        block.put(to_floats(dy), ())


def _fill_batch(block: _Block, dy: Any, X: Any, derived: bool, is_shuffled: bool) -> None:
    if is_missing(dy):
        return
    n_runs, labels = len(block.target), row_labels(X)
    dy = dy.T if is_transposed(dy, X) else dy
    if (parts := _labelled_parts(dy)) is not None:
        keys = [key for key, _ in parts]
        rows = find_rows(keys, list(range(n_runs) if labels is None else labels))
        if rows is not None and isinstance(dy, Mapping) and not _are_columns(block, parts):
            return _fill_runs(block, [part for _, part in parts], rows)
        for inner, (_, part) in zip(block.named(keys), parts, strict=True):
            _fill_batch(inner, part, X, derived, is_shuffled)
        return None
    if n_runs == 1 and hasattr(dy, "iloc") and named_parts(dy) is not None:
        with suppress(ValueError):  # else its one label is the row's
            return _fill_run(block, dy)
    rows = match_rows(dy, X, derived)
    if rows is None and is_shuffled and row_labels(dy) is None:
        raise ValueError(
            "the results' labels put them in another order than the points, and it has no labels "
            "to tell which order it is in; give it the same index"
        )
    if rows is not None:
        return _fill_runs(block, list(dy.to_numpy()), rows)
    if not _holds_labels(dy):
        return block.put(to_floats(dy), (n_runs,))
    if len(dy) != n_runs:
        raise ValueError(f"it has {len(dy)} rows for {n_runs} points")
    return _fill_runs(block, list(dy), np.arange(n_runs))


def _are_columns(block: _Block, parts: list[tuple[Any, Any]]) -> bool:
    """Numbers as keys may be rows of ``X`` or the places of unnamed inputs."""
    n_runs, n_inputs = len(block.target), len(block.by)
    if block.columns.names or block.has_input or not all(key in block.by for key, _ in parts):
        return False
    if n_runs == n_inputs > 1:
        raise ValueError("its keys could number the points or the inputs; pass a plain array")
    return all(hasattr(part, "__len__") and len(part) == n_runs for _, part in parts)


def _fill_runs(block: _Block, runs: list[Any], rows: Array) -> None:
    for row, place in enumerate(rows.tolist()):
        if place >= 0:
            _fill_run(block.at_run(row), runs[place])
