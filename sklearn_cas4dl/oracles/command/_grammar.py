"""The nodes of Python's syntax that arithmetic may have, and what each means."""

import ast
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ._terms import Subexpression, compare_chain, fold, join_conditions, negate, on_numbers, where
from ._tokens import MAX_DEPTH, TOO_DEEP, SyntaxTree

OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
}
SIGNS: dict[type, np.ufunc] = {ast.UAdd: np.positive, ast.USub: np.negative}
CONNECTIVES: dict[type, np.ufunc] = {ast.And: np.logical_and, ast.Or: np.logical_or}
COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}

NAMED_AS_IN_NUMPY = (
    *("abs", "sign", "sqrt", "exp", "log", "log10", "floor", "ceil", "hypot"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "radians", "degrees"),
)
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in NAMED_AS_IN_NUMPY},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "round": np.rint,
}
ROUNDING = ("round", "floor", "ceil", "sign")
EXTREMES = {"min": np.minimum, "max": np.maximum}
OF_A_CURVE: dict[str, Callable[[Any], Any]] = {
    "min": lambda curves: curves.min(-1),
    "max": lambda curves: curves.max(-1),
    "mean": lambda curves: curves.mean(-1),
    "sum": lambda curves: curves.sum(-1),
    "first": lambda curves: curves[..., 0],
    "last": lambda curves: curves[..., -1],
}


class Translation:
    """A text as a ``term`` that can be evaluated, and the ``names`` in it, in their order.

    `Expression` says what ``curves`` and ``runs`` mean. A ValueError's message is a clause.
    """

    def __init__(self, text: str, curves: bool, runs: bool) -> None:
        self.curves = curves
        self.runs = runs
        self.names: list[str] = []
        self._tree = SyntaxTree(text)
        self.term = self._translate(self._tree.root, depth=0)

    def _translate(self, node: ast.expr, depth: int) -> Subexpression:
        """These cases are the allowed nodes.

        ``depth`` counts the signs, negations and powers above the node. With the brackets around
        it, which the tree does not show, they make up its nesting.
        """
        if depth + self._tree.first_token(node).depth > MAX_DEPTH:
            raise ValueError(TOO_DEEP)
        match node:
            case ast.Name():
                return self._operand(node)
            case ast.UnaryOp(op=ast.Not()):
                condition = self._translate(node.operand, depth + 1)
                return Subexpression(negate, [condition], is_condition=True)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
                number = self._translate(node.operand, depth + 1)
                return Subexpression(on_numbers(SIGNS[type(node.op)]), [number], keeps_whole=True)
            case ast.BinOp(op=ast.Pow()):
                base = self._translate(node.left, depth)
                exponent = self._translate(node.right, depth + 1)
                return Subexpression(on_numbers(np.power), [base, exponent], keeps_whole=True)
            case ast.BinOp() if type(node.op) in OPERATORS:
                operators, operands = _flatten(node)
                terms = self._translate_each(operands, depth)
                keeps_whole = np.divide not in operators
                return Subexpression(partial(fold, operators), terms, keeps_whole=keeps_whole)
            case ast.BoolOp():
                join = partial(join_conditions, CONNECTIVES[type(node.op)])
                conditions = self._translate_each(node.values, depth)
                return Subexpression(join, conditions, is_condition=True)
            case ast.Compare():
                comparisons = [COMPARISONS[type(sign)] for sign in node.ops]
                compare = partial(compare_chain, comparisons)
                sides = self._translate_each([node.left, *node.comparators], depth)
                return Subexpression(compare, sides, is_condition=True, comparisons=comparisons)
            case ast.Call(func=ast.Name(), keywords=[]):
                name = self._tree.first_token(node.func).word
                return self._call(name, self._translate_each(node.args, depth))
        raise ValueError(f"{self._offending_sign(node)!r} is not expected")

    def _translate_each(self, nodes: Sequence[ast.expr], depth: int) -> list[Subexpression]:
        return [self._translate(node, depth) for node in nodes]

    def _offending_sign(self, node: ast.expr) -> str:
        """Return the sign that makes a node of Python's out of tokens that are all allowed."""
        match node:
            case ast.Tuple(elts=[]):
                return ")"
            case ast.Tuple():
                return ","
            case ast.Call(keywords=[]):
                return "("
            case ast.Call():
                return "**"
        return self._tree.first_token(node).word

    def _operand(self, node: ast.Name) -> Subexpression:
        kind, word, _ = self._tree.first_token(node)
        if kind == "number":
            return Subexpression(constant=float(word), keeps_whole=word.isdigit())
        if kind == "text":
            return Subexpression(constant=word[1:-1])
        name = word.strip("`")
        if name not in self.names:
            self.names.append(name)
        return Subexpression(name=name)

    def _call(self, name: str, arguments: list[Subexpression]) -> Subexpression:
        count = len(arguments)
        if name in FUNCTIONS and count == FUNCTIONS[name].nin:
            function = on_numbers(FUNCTIONS[name])
            rounds = name in ROUNDING
            return Subexpression(function, arguments, rounds=rounds, keeps_whole=name == "abs")
        if name in EXTREMES and count > 1:
            extreme = partial(fold, [EXTREMES[name]] * (count - 1))
            return Subexpression(extreme, arguments, keeps_whole=True)
        if name in OF_A_CURVE and count == 1:
            return Subexpression(on_numbers(self._reduction(name)), arguments)
        if name == "where" and count == 3:
            return Subexpression(where, arguments, keeps_whole=True)

        known = sorted({*FUNCTIONS, *OF_A_CURVE, "where"})
        if name in known:
            noun = "argument" if count == 1 else "arguments"
            raise ValueError(f"{name} does not take {count} {noun}")
        raise ValueError(f"{name!r:.40} is none of the functions {', '.join(known)}")

    def _reduction(self, name: str) -> Callable[[Any], Any]:
        """Return the function that turns a curve into a number, or each run's into its own."""
        if not self.curves:
            raise ValueError(f"{name} of one argument is for a curve, in an output's formula")
        reduce_last_axis = OF_A_CURVE[name]
        if self.runs:
            return lambda rows: reduce_last_axis(np.atleast_2d(rows))[:, None]
        return lambda curve: reduce_last_axis(np.ravel(curve))


def _flatten(node: ast.expr) -> tuple[list[np.ufunc], list[ast.expr]]:
    """Return the operators and operands of a chain such as ``a * b - c``, from the left.

    Python nests a chain to the left, so that recursion could not take a sum of many terms.
    """
    operators = []
    operands = []
    while isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
        operators.append(OPERATORS[type(node.op)])
        operands.append(node.right)
        node = node.left
    operands.append(node)
    return operators[::-1], operands[::-1]
