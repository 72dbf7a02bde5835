"""Digests of a Python function's code, which its comments, layout and file do not affect."""

import ast
import dis
import hashlib
import linecache
from collections.abc import Iterator
from types import CodeType
from typing import Any

from .syntax import parse_python

FUNCTION_NODES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
# Fields of the syntax tree that do not change what a function computes.
IDLE_FIELDS = {"ctx", "kind", "type_comment", "annotation", "returns", "decorator_list"}
# Instructions that only follow the layout of the lines, or the number of constants.
IDLE_INSTRUCTIONS = {"NOP", "EXTENDED_ARG"}


def digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()[:16]


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    """Yield the code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def bytecode_digest(code: CodeType) -> str:
    """Describe the code that really runs. Each version of Python compiles it differently."""
    return digest([_instructions(part) for part in _with_nested(code)])


def _instructions(code: CodeType) -> list[Any]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in IDLE_INSTRUCTIONS]
    described: list[Any] = [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    for step in steps:
        argument = step.argval
        if step.opcode in dis.hasconst:
            argument = code.co_consts[step.arg or 0]
        if step.opcode in dis.hasjrel:
            argument = sum(other.offset < argument for other in steps)
        elif isinstance(argument, CodeType):
            argument = "code"
        elif isinstance(argument, frozenset):  # whose order differs from process to process
            argument = sorted(map(repr, argument))
        described.append((step.opname, argument))
    return described


def source_digest(code: CodeType) -> str | None:
    """Describe the code's syntax tree, which outlasts a version of Python, if it has a source."""
    try:
        module = parse_python("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    functions = [node for node in ast.walk(module) if isinstance(node, FUNCTION_NODES)]
    here = [node for node in functions if _first_line(node) == code.co_firstlineno]
    if not here:
        return None
    return digest([(plain_syntax(node.args), plain_syntax(node.body)) for node in here])


def _first_line(function: Any) -> int:
    return min(node.lineno for node in [function, *getattr(function, "decorator_list", ())])


def plain_syntax(node: Any) -> Any:
    """Leave out docstrings, and the empty fields that new versions of Python add."""
    if isinstance(node, list):
        return [plain_syntax(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = {
        name: plain_syntax(value)
        for name, value in sorted(ast.iter_fields(node))
        if name not in IDLE_FIELDS and value not in (None, [])
    }
    return type(node).__name__, fields


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
