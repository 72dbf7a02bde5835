"""The arithmetic of a study file. It is parsed into NumPy calls, and never run as Python."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ._grammar import Translation
from ._terms import CONSTANTS, Levels, as_truths

MAX_CHARACTERS = 2000
MAX_DERIVED = 1000


class Expression:
    """Arithmetic on named numbers or arrays, element by element.

    ``place`` starts each error. A ``condition`` is true or false. With ``curves``, an array is one
    run's curve, which ``max``, ``mean`` and the like may turn into a number. With ``runs`` too,
    each value has a row a run: one column for a number, or several for a curve.
    """

    def __init__(
        self,
        text: Any,
        place: str,
        condition: bool = False,
        curves: bool = False,
        runs: bool = False,
    ) -> None:
        self.text = text
        self.place = place
        self.condition = condition
        self.curves = curves
        self.runs = runs
        if not isinstance(text, str):
            raise ValueError(f'{place}: must be text in quotes, such as "2 * a"; got {text!r:.60}.')
        if len(text) > MAX_CHARACTERS:
            raise ValueError(f"{place}: is over {MAX_CHARACTERS:,} characters long. Split it.")
        with self._naming_the_place():
            translation = Translation(text, curves, runs)
        self._term = translation.term
        self.names = tuple(translation.names)
        if condition and not (self._term.is_condition or self._term.name):
            raise ValueError(f'{place}: {text!r:.80} is no condition, such as "inner < outer".')
        if self._term.is_condition and not condition:
            raise ValueError(f"{place}: {text!r:.80} is no number. Write where(condition, 1, 0).")

    def check_names(self, known: Collection[str]) -> None:
        for name in self.names:
            if name not in known and name not in CONSTANTS:
                is_plain = all(each.isidentifier() for each in known)
                hint = "" if is_plain else " Put a name with spaces or signs between `backticks`."
                raise ValueError(f"{self.place}: {name!r} is none of {list(known)!r:.300}.{hint}")

    def check_levels(self, levels: Levels) -> None:
        """Refuse a comparison with a level that the category lacks, as it could never match."""
        for category, other in self._term.equated_pairs():
            if category.constant is not None or other.constant is None:
                continue
            known = category.levels(levels)
            if known and other.constant not in known:
                raise ValueError(
                    f"{self.place}: {other.constant!r:.80} is no level of "
                    f"{category.name or 'what it is compared with'}, which has "
                    f"{list(known)!r:.300}. Correct it, or remove the comparison."
                )

    def levels(self, levels: Levels) -> Collection[Any] | None:
        """Return the values that it can take, if it only passes on levels and texts."""
        return self._term.levels(levels)

    def __call__(self, values: Any) -> Any:
        """Evaluate on a mapping or a data frame. What is undefined, such as 0 / 0, is NaN."""
        with self._naming_the_place(), np.errstate(all="ignore"):
            result = self._term.evaluate(values)
            if self.condition:
                return as_truths(result)
            return result

    def is_whole(self, values: Mapping[str, Any]) -> bool:
        """Whether it gives a whole number for any values of these types, as ``2 * n + 1`` does."""
        return self._term.is_whole(values)

    @contextmanager
    def _naming_the_place(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.place}: in {self.text!r:.80}, {error}.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.text, self.place, self.condition, self.curves, self.runs)


class Derived:
    """Named expressions, which may use the inputs and each other."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, Mapping) or len(given) > MAX_DERIVED:
            raise ValueError(
                f'derived must be a table such as {{ half = "a / 2" }}, of {MAX_DERIVED:,} at most.'
            )
        self.expressions = in_order(
            {name: Expression(text, f"derived.{name}") for name, text in given.items()}
        )

    def check_levels(self, levels: Levels) -> Levels:
        """Check each expression, and return the levels with those of the derived categories."""
        extended = dict(levels)
        for name, expression in self.expressions.items():
            expression.check_levels(extended)
            found = expression.levels(extended)
            if found:
                extended[name] = found
        return extended

    def extend(self, values: Any) -> dict[str, Any]:
        """Return the values, and the derived ones after them."""
        extended = {name: values[name] for name in values}
        for name, expression in self.expressions.items():
            expression.check_names(extended)
            extended[name] = expression(extended)
        return extended


def in_order(expressions: Mapping[str, Expression]) -> dict[str, Expression]:
    """Put each expression after those that it names."""
    ordered: dict[str, Expression] = {}
    waiting = dict(expressions)
    while waiting:
        ready = [name for name, each in waiting.items() if waiting.keys().isdisjoint(each.names)]
        if not ready:
            place = next(iter(waiting.values())).place
            raise ValueError(f"{place}: {list(waiting)!r:.200} are defined in a circle.")
        ordered |= {name: waiting.pop(name) for name in ready}
    return ordered
