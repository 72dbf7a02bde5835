"""From the arithmetic of a study file to Python's syntax tree, which is never run.

The two languages have the same grammar but not the same words. An input may be called ``yield``
or `` `wall t` ``, a number may start with zeros, and ``^`` is a power. So Python's parser gets a
stand-in for each name, number and text, and the column of a node leads back to what was written.
"""

import ast
import re
from bisect import bisect_right
from typing import NamedTuple

from ..._core.syntax import parse_python

MAX_DEPTH = 32
TOO_DEEP = f"the nesting is over {MAX_DEPTH} deep"
END_IS_MISSING = "the end is missing"

TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<sign>(?:and|or|not)\b|\*\*|[<>=!]=|[-+*/%^<>(),])"
    r"|(?P<name>[^\W\d]\w*|`[^`]+`)"
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<unknown>\S)"
)
OPERANDS = ("number", "name", "text")
STAND_IN = "x"
# What to write in place of a word from another language.
MEANT = {"=": "==", "&": "and", "|": "or", "!": "not", "if": "where(condition, a, b)"}


class Token(NamedTuple):
    kind: str  # the name of a group of `TOKEN`
    word: str
    depth: int  # how many brackets are open after it

    @property
    def as_python(self) -> str:
        if self.kind in OPERANDS:
            return STAND_IN
        return self.word.replace("^", "**")

    def unexpected(self) -> ValueError:
        message = f"{self.word!r:.40} is not expected"
        if self.word in MEANT:
            message += f"; write {MEANT[self.word]}"
        return ValueError(message)


class SyntaxTree:
    """The ``root`` node of a text, and its ``tokens``. A ValueError's message is a clause."""

    def __init__(self, text: str) -> None:
        self.tokens = _split(text)
        self._columns = []
        source = ""
        for token in self.tokens:
            self._columns.append(len(source))
            source += token.as_python + " "
        self.root = self._parse(source)

    def first_token(self, node: ast.expr) -> Token:
        return self._token_at(node.col_offset)

    def _token_at(self, column: int) -> Token:
        return self.tokens[bisect_right(self._columns, column) - 1]

    def _parse(self, source: str) -> ast.expr:
        try:
            return parse_python(source, mode="eval").body
        except SyntaxError as error:
            # An error counts its columns from 1, and a node from 0.
            raise self._token_at((error.offset or 0) - 1).unexpected() from None
        except (RecursionError, MemoryError):
            raise ValueError(TOO_DEEP) from None


def _split(text: str) -> list[Token]:
    """Return the tokens. Refuse here the mistakes for which Python would point elsewhere."""
    tokens: list[Token] = []
    depth = 0
    follows_operand = False
    for match in TOKEN.finditer(text):
        word = match[0]
        depth += {"(": 1, ")": -1}.get(word, 0)
        token = Token(str(match.lastgroup), word, depth)
        is_operand = token.kind in OPERANDS
        if token.kind == "unknown" or (is_operand and follows_operand):
            raise token.unexpected()
        if depth > MAX_DEPTH:
            raise ValueError(TOO_DEEP)
        tokens.append(token)
        follows_operand = is_operand or word == ")"
    if depth > 0 or not follows_operand:
        raise ValueError(END_IS_MISSING)
    return tokens
