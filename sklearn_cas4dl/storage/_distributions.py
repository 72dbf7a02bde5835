"""SciPy's distribution objects, as recipes of calls from a fixed list.

A recipe is a number, a list of recipes, or ``(name, arguments, keywords)``. Such an object shows
its parameters only in its ``repr``, so that is parsed, and the recipe is checked against it.
"""

import ast
import operator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np

from .._core.syntax import parse_python

LAWS = ("Normal", "Uniform", "Logistic", "Binomial", "Mixture", "rv_discrete")
TRANSFORMS = ("truncate", "abs", "exp", "log", "order_statistic")
OPERATORS = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
}
MADE = "made:"  # before the name of a family that went through make_distribution
PROBES = np.array([0.001, 0.1, 0.37, 0.5, 0.81, 0.999])


def find_distribution(name: str) -> Any:
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def is_named_distribution(value: Any) -> bool:
    """Say whether this is one of SciPy's own distributions, frozen."""
    if not (type(value).__module__.startswith("scipy.stats") and hasattr(value, "dist")):
        return False
    return type(find_distribution(value.dist.name)) is type(value.dist)


def recipe_of(law: Any) -> Any:
    """Return a recipe that gives the same distribution, or None."""
    if not type(law).__module__.startswith("scipy.stats"):
        return None
    with suppress(ValueError, TypeError, SyntaxError, AttributeError):
        if hasattr(law, "icdf"):
            with np.printoptions(floatmode="unique"):
                recipe = _parse(parse_python(repr(law), mode="eval").body)
        else:
            table = getattr(law, "dist", law)
            recipe = "rv_discrete", [], {"values": [table.xk.tolist(), table.pk.tolist()]}
        own, rebuilt = (getattr(each, "icdf", None) or each.ppf for each in (law, follow(recipe)))
        if np.allclose(own(PROBES), rebuilt(PROBES), rtol=1e-12, atol=0):
            return recipe
    return None


def follow(recipe: Any) -> Any:
    """Build what a recipe describes."""
    from scipy import stats

    match recipe:
        case float() | int():
            return float(recipe)
        case list():
            return [follow(part) for part in recipe]
        case (str(name), list(arguments), dict(keywords)):
            if name.startswith(MADE) and (family := find_distribution(name.removeprefix(MADE))):
                function = stats.make_distribution(family)
            else:
                function = (
                    vars(stats).get(name) if name in LAWS + TRANSFORMS else OPERATORS.get(name)
                )
            if function is not None:
                return function(*follow(arguments), **{k: follow(v) for k, v in keywords.items()})
    raise ValueError(f"an unknown distribution, {recipe!r:.80}")


def _parse(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.Name("inf"):
            return np.inf
        case ast.UnaryOp(ast.USub(), operand):
            return "Mult", [-1.0, _parse(operand)], {}
        case ast.BinOp(left, sign, right):
            return type(sign).__name__, [_parse(left), _parse(right)], {}
        case ast.List(items):
            return [_parse(item) for item in items]
        case ast.Call(ast.Attribute() | ast.Name("array"), [wrapped]):  # as np.float64(1.0)
            return _parse(wrapped)
        case ast.Call(ast.Name(name), arguments, named):
            keywords = {str(each.arg): _parse(each.value) for each in named}
            name = "Normal" if name == "StandardNormal" else name
            if name not in LAWS + TRANSFORMS:
                name = MADE + _family_shown_as(name, keywords)
            return name, [_parse(argument) for argument in arguments], keywords
    raise ValueError("not one of SciPy's own distributions")


def _family_shown_as(shown: str, keywords: dict[str, Any]) -> str:
    """``make_distribution`` renames its families: ``weibull_min`` is shown as ``Weibull``."""
    from scipy import stats

    # Making one is slow, so the likeliest names come first.
    for name in get_close_matches(shown.lower(), dir(stats), n=len(dir(stats)), cutoff=0):
        family = find_distribution(name)
        if family and set((family.shapes or "").replace(",", " ").split()) == set(keywords):
            with suppress(NotImplementedError, ValueError):
                if repr(follow((MADE + name, [], keywords))).startswith(f"{shown}("):
                    return name
    raise ValueError("not one of SciPy's own distributions")
