"""The parts of a parsed expression, and the NumPy calls that work them out.

A ValueError's message is a clause, to which `Expression` adds the place and the text.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ..._core.typing import Array

CONSTANTS = {"pi": np.pi, "true": True, "false": False}
EQUALITIES = (np.equal, np.not_equal)

# The values that each category can take, by its name.
Levels = Mapping[str, Collection[Any]]


@dataclass(frozen=True)
class Subexpression:
    """A function of other terms; or, with no function, a name or a constant."""

    function: Callable[..., Any] | None = None
    arguments: Sequence["Subexpression"] = ()
    name: str | None = None
    constant: float | str | None = None
    is_condition: bool = False
    #: It is a whole number if its arguments are.
    keeps_whole: bool = False
    #: It is a whole number whatever its arguments are.
    rounds: bool = False
    #: In a chain such as ``a < b <= c``, the comparison between each argument and the next.
    comparisons: Sequence[np.ufunc] = ()

    def evaluate(self, values: Any) -> Any:
        if self.function is not None:
            return self.function(*[argument.evaluate(values) for argument in self.arguments])
        if self.name is not None:
            return _look_up(self.name, values)
        return np.asarray(self.constant)

    def equated_pairs(self) -> Iterator[tuple["Subexpression", "Subexpression"]]:
        """Yield the two sides of each == and != in it, both ways round."""
        for comparison, sides in zip(self.comparisons, pairwise(self.arguments), strict=False):
            if comparison in EQUALITIES:
                left, right = sides
                yield left, right
                yield right, left
        for argument in self.arguments:
            yield from argument.equated_pairs()

    def levels(self, levels: Levels) -> Collection[Any] | None:
        """Return the values that it can take, if it only passes on levels and texts."""
        if self.name is not None:
            return levels.get(self.name)
        if isinstance(self.constant, str):
            return [self.constant]
        if self.function is where:
            if_true, if_false = (branch.levels(levels) for branch in self.arguments[1:])
            if if_true and if_false:
                return list(dict.fromkeys([*if_true, *if_false]))
        return None

    def is_whole(self, values: Mapping[str, Any]) -> bool:
        if self.name is not None:
            return isinstance(values.get(self.name), int)
        if self.rounds:
            return True
        numbers = [argument for argument in self.arguments if not argument.is_condition]
        return self.keeps_whole and all(number.is_whole(values) for number in numbers)


def _look_up(name: str, values: Any) -> Array:
    """The user's own value comes first, so an input may be called ``pi``."""
    if name in values:
        value = np.asarray(values[name])
    elif name in CONSTANTS:
        value = np.asarray(CONSTANTS[name])
    else:
        raise ValueError(f"{name!r} has no value")
    # A frame gives its text and its categories as objects, whose type NumPy has yet to find.
    if value.dtype == object:
        return np.array(value.tolist())
    return value


def as_numbers(*operands: Any) -> list[Array]:
    """Return floats, so that no power of whole numbers wraps round or grows without end."""
    if any(np.asarray(operand).dtype.kind not in "biuf" for operand in operands):
        raise ValueError("text is used as a number; it can only be compared, by == or !=")
    shapes = sorted({np.shape(operand) for operand in operands} - {()})
    # Each run's number, of shape (n_runs, 1), goes with its curve, of shape (n_runs, n_points).
    if len(shapes) == 2 and len(shapes[1]) == 2 and shapes[0] == (shapes[1][0], 1):
        del shapes[0]
    if len(shapes) > 1:
        raise ValueError(f"curves of the shapes {shapes[0]} and {shapes[1]} do not go together")
    return [np.asarray(operand, dtype=np.float64) for operand in operands]


def as_truths(operand: Any) -> Any:
    if np.asarray(operand).dtype != bool:
        raise ValueError("a number or text stands where a condition is needed")
    return operand


def _are_texts(*operands: Any) -> bool:
    return all(np.asarray(operand).dtype.kind == "U" for operand in operands)


def on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function with a check that its operands are numbers that go together."""
    return lambda *operands: function(*as_numbers(*operands))


def fold(operators: Sequence[np.ufunc], *operands: Any) -> Any:
    """Work out a chain such as ``a * b - c`` from the left."""
    total, *others = as_numbers(*operands)
    for operator, operand in zip(operators, others, strict=True):
        total = operator(total, operand)
    return total


def join_conditions(connective: np.ufunc, *conditions: Any) -> Any:
    return reduce(connective, map(as_truths, conditions))


def negate(condition: Any) -> Any:
    return ~as_truths(condition)


def compare_chain(comparisons: Sequence[np.ufunc], *operands: Any) -> Any:
    """``a < b <= c`` means ``a < b and b <= c``."""
    return reduce(np.logical_and, map(_compare, comparisons, operands, operands[1:]))


def _compare(comparison: np.ufunc, left: Any, right: Any) -> Any:
    """Every comparison with NaN is false, even !=."""
    if comparison in EQUALITIES and _are_texts(left, right):
        return comparison(left, right)
    left, right = as_numbers(left, right)
    return comparison(left, right) & ~np.isnan(left) & ~np.isnan(right)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    condition = as_truths(condition)
    if not _are_texts(if_true, if_false):
        _, if_true, if_false = as_numbers(condition, if_true, if_false)
    return np.where(condition, if_true, if_false)
