"""The arithmetic of a study file. It is parsed into NumPy calls, and never run as Python."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

MAX_CHARACTERS = 2000
MAX_DEPTH = 32
MAX_DERIVED = 1000
TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*|`[^`]+`)"
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<sign>\*\*|[<>=!]=|\S))"
)
CONSTANTS = {"pi": np.pi, "true": True, "false": False}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod}
FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in (
        *("abs", "sign", "sqrt", "exp", "log", "log10", "floor", "ceil", "hypot"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh", "radians", "degrees"),
    )
} | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "round": np.rint}
EXTREMES = {"min": np.minimum, "max": np.maximum}
OF_A_CURVE: dict[str, Callable[[Any], Any]] = {
    "min": lambda curves: curves.min(-1),
    "max": lambda curves: curves.max(-1),
    "mean": lambda curves: curves.mean(-1),
    "sum": lambda curves: curves.sum(-1),
    "first": lambda curves: curves[..., 0],
    "last": lambda curves: curves[..., -1],
}


@dataclass(frozen=True)
class _Term:
    """A function of other terms; or, with no function, a name or a constant."""

    function: Any = None
    arguments: tuple[Any, ...] = ()
    name: str | None = None
    constant: Any = None
    is_condition: bool = False
    keeps_whole: bool = False  # it is a whole number if its arguments are
    rounds: bool = False
    signs: tuple[str, ...] = ()  # of a comparison, between its arguments


Levels = Mapping[str, Collection[Any]]  # the values that each category can take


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
        self.runs = runs
        self.text, self.place, self.condition, self.curves = text, place, condition, curves
        if not isinstance(text, str):
            raise ValueError(f'{place}: must be text in quotes, such as "2 * a"; got {text!r:.60}.')
        if len(text) > MAX_CHARACTERS:
            raise ValueError(f"{place}: is over {MAX_CHARACTERS:,} characters long. Split it.")
        parser = _Grammar(text, place, curves, runs)
        self._term = parser.whole()
        self.names = tuple(parser.names)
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
        for category, other in _equated(self._term):
            known = _levels_of(category, levels) if category.constant is None else None
            if known and other.constant is not None and other.constant not in known:
                raise ValueError(
                    f"{self.place}: {other.constant!r:.80} is no level of "
                    f"{category.name or 'what it is compared with'}, which has "
                    f"{list(known)!r:.300}. Correct it, or remove the comparison."
                )

    def levels(self, levels: Levels) -> Collection[Any] | None:
        """Return the values that it can take, if it only passes on levels and texts."""
        return _levels_of(self._term, levels)

    def __call__(self, values: Any) -> Any:
        """Evaluate on a mapping or a data frame. What is undefined, such as 0 / 0, is NaN."""
        try:
            with np.errstate(all="ignore"):
                result = _evaluate(self._term, values)
                return _truths(result) if self.condition else result
        except ValueError as error:
            raise ValueError(f"{self.place}: in {self.text!r:.80}, {error}.") from None

    def is_whole(self, values: Mapping[str, Any]) -> bool:
        """Whether it gives a whole number for any values of these types, as ``2 * n + 1`` does."""
        return _is_whole(self._term, values)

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
            if found := expression.levels(extended):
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


def _evaluate(term: _Term, values: Any) -> Any:
    if term.function is not None:
        return term.function(*(_evaluate(argument, values) for argument in term.arguments))
    if term.name is None:
        return np.asarray(term.constant)
    if term.name not in values and term.name not in CONSTANTS:
        raise ValueError(f"{term.name!r} has no value")
    value = np.asarray(values[term.name] if term.name in values else CONSTANTS[term.name])
    return np.array(value.tolist()) if value.dtype == object else value


def _equated(term: _Term) -> Iterator[tuple[_Term, _Term]]:
    """Yield the two sides of each == and !=, both ways round."""
    for sign, (left, right) in zip(term.signs, pairwise(term.arguments), strict=False):
        if sign in ("==", "!="):
            yield from ((left, right), (right, left))
    for argument in term.arguments:
        yield from _equated(argument)


def _levels_of(term: _Term, levels: Levels) -> Collection[Any] | None:
    if term.name is not None:
        return levels.get(term.name)
    if term.function is _where:
        yes, no = (_levels_of(branch, levels) for branch in term.arguments[1:])
        return list(dict.fromkeys([*yes, *no])) if yes and no else None
    return [term.constant] if isinstance(term.constant, str) else None


def _is_whole(term: _Term, values: Mapping[str, Any]) -> bool:
    if term.name is not None:
        return isinstance(values.get(term.name), int)
    parts = [part for part in term.arguments if not part.is_condition]
    return term.rounds or (term.keeps_whole and all(_is_whole(part, values) for part in parts))


def _numbers(*operands: Any) -> list[Any]:
    """As floats, so that no power of whole numbers wraps round or grows without end."""
    if any(np.asarray(operand).dtype.kind not in "biuf" for operand in operands):
        raise ValueError("text is used as a number; it can only be compared, by == or !=")
    shapes = sorted({np.shape(operand) for operand in operands} - {()})
    if len(shapes) == 2 and len(shapes[1]) == 2 and shapes[0] == (shapes[1][0], 1):
        del shapes[0]  # each run's number, beside its curve
    if len(shapes) > 1:
        raise ValueError(f"curves of the shapes {shapes[0]} and {shapes[1]} do not go together")
    return [np.asarray(operand, dtype=np.float64) for operand in operands]


def _truths(operand: Any) -> Any:
    if np.asarray(operand).dtype != bool:
        raise ValueError("a number or text stands where a condition is needed")
    return operand


def _compare(sign: str, left: Any, right: Any) -> Any:
    if sign in ("==", "!=") and np.asarray(left).dtype.kind == np.asarray(right).dtype.kind == "U":
        return left == right if sign == "==" else left != right
    left, right = _numbers(left, right)
    return COMPARISONS[sign](left, right) & ~np.isnan(left) & ~np.isnan(right)


def _where(condition: Any, yes: Any, no: Any) -> Any:
    if np.asarray(yes).dtype.kind == np.asarray(no).dtype.kind == "U":
        return np.where(_truths(condition), yes, no)
    return np.where(_truths(condition), *_numbers(condition, yes, no)[1:])


def _numeric(function: Callable[..., Any], *arguments: _Term, **traits: Any) -> _Term:
    return _Term(lambda *operands: function(*_numbers(*operands)), arguments, **traits)


class _Grammar:
    """Recursive descent, from the loosest binding to the tightest. The precedence is Python's."""

    def __init__(self, text: str, place: str, curves: bool, runs: bool) -> None:
        self.text, self.place, self.curves, self.runs = text, place, curves, runs
        self.tokens = [(str(m.lastgroup), m[0].strip()) for m in TOKEN.finditer(text.rstrip())]
        self.tokens = [("end", ""), *reversed(self.tokens)]
        self.names: dict[str, None] = {}
        self.depth = 0

    def whole(self) -> _Term:
        term = self._either()
        if len(self.tokens) > 1:
            self._unexpected()
        return term

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"{self.place}: in {self.text!r:.80}, {reason}.")

    def _unexpected(self) -> NoReturn:
        word = self.tokens[-1][1]
        meant = {"=": "==", "&": "and", "|": "or", "!": "not", "if": "where(condition, a, b)"}
        hint = f"; write {meant[word]}" if word in meant else ""
        self._refuse(f"{word!r:.40} is not expected{hint}" if word else "the end is missing")

    def _take(self, *words: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][1] in words else None

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self._refuse(f"the nesting is over {MAX_DEPTH} deep")
        yield
        self.depth -= 1

    def _chain(
        self, operand: Callable[[], _Term], *signs: str
    ) -> tuple[tuple[_Term, ...], list[str]]:
        """Read ``a + b - c`` as one flat term, so that a long sum is not a deep one."""
        terms, found = [operand()], []
        while sign := self._take(*signs):
            found.append(sign)
            terms.append(operand())
        return tuple(terms), found

    def _logical(self, operand: Callable[[], _Term], word: str, join: np.ufunc) -> _Term:
        terms, found = self._chain(operand, word)
        if not found:
            return terms[0]
        return _Term(lambda *parts: reduce(join, map(_truths, parts)), terms, is_condition=True)

    def _either(self) -> _Term:
        return self._logical(self._both, "or", np.logical_or)

    def _both(self) -> _Term:
        return self._logical(self._negation, "and", np.logical_and)

    def _negation(self) -> _Term:
        if not self._take("not"):
            return self._comparison()
        with self._deeper():
            return _Term(lambda part: ~_truths(part), (self._negation(),), is_condition=True)

    def _comparison(self) -> _Term:
        terms, signs = self._chain(self._sum, *COMPARISONS)

        def compare(*parts: Any) -> Any:
            return reduce(np.logical_and, map(_compare, signs, parts, parts[1:]))

        return _Term(compare, terms, is_condition=True, signs=tuple(signs)) if signs else terms[0]

    def _from_the_left(self, operand: Callable[[], _Term], *allowed: str) -> _Term:
        terms, signs = self._chain(operand, *allowed)

        def fold(total: Any, *parts: Any) -> Any:
            for sign, part in zip(signs, parts, strict=True):
                total = OPERATORS[sign](total, part)
            return total

        return _numeric(fold, *terms, keeps_whole="/" not in signs) if signs else terms[0]

    def _sum(self) -> _Term:
        return self._from_the_left(self._product, "+", "-")

    def _product(self) -> _Term:
        return self._from_the_left(self._signed, "*", "/", "%")

    def _signed(self) -> _Term:
        if sign := self._take("+", "-"):
            with self._deeper():
                function = np.negative if sign == "-" else np.positive
                return _numeric(function, self._signed(), keeps_whole=True)
        base = self._atom()
        if not self._take("**", "^"):
            return base
        with self._deeper():
            return _numeric(np.power, base, self._signed(), keeps_whole=True)

    def _atom(self) -> _Term:
        if self._take("("):
            with self._deeper():
                term = self._either()
            return term if self._take(")") else self._unexpected()
        kind, word = self.tokens[-1]
        if kind in ("sign", "end") or word in ("and", "or", "not"):
            self._unexpected()
        self.tokens.pop()
        if kind != "name":
            constant = float(word) if kind == "number" else word[1:-1]
            return _Term(constant=constant, keeps_whole=word.isdigit())
        if self._take("("):
            with self._deeper():
                arguments, _ = self._chain(self._either, ",")
            return self._call(word, arguments) if self._take(")") else self._unexpected()
        self.names[word.strip("`")] = None
        return _Term(name=word.strip("`"))

    def _call(self, name: str, arguments: tuple[_Term, ...]) -> _Term:
        count = len(arguments)
        if name in FUNCTIONS and count == FUNCTIONS[name].nin:
            rounds = name in ("round", "floor", "ceil", "sign")
            return _numeric(FUNCTIONS[name], *arguments, rounds=rounds, keeps_whole=name == "abs")
        if name in EXTREMES and count > 1:
            return _numeric(
                lambda *parts: reduce(EXTREMES[name], parts), *arguments, keeps_whole=True
            )
        if name == "where" and count == 3:
            return _Term(_where, arguments, keeps_whole=True)
        if name in OF_A_CURVE and count == 1:
            if not self.curves:
                self._refuse(f"{name} of one argument is for a curve, in an output's formula")
            if self.runs:
                return _numeric(
                    lambda rows: OF_A_CURVE[name](np.atleast_2d(rows))[:, None], *arguments
                )
            return _numeric(lambda curve: OF_A_CURVE[name](np.ravel(curve)), *arguments)
        known = sorted({*FUNCTIONS, *OF_A_CURVE, "where"})
        if name in known:
            self._refuse(f"{name} does not take {count} argument{'s' * (count > 1)}")
        self._refuse(f"{name!r:.40} is none of the functions {', '.join(known)}")
