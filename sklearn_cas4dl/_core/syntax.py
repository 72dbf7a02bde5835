"""Python's parser, made safe to call from several threads."""

import ast
import threading
from typing import Any

# In Python 3.11.7, two threads that build syntax trees at once can raise a SystemError.
_PARSER = threading.RLock()


def parse_python(source: str, mode: str = "exec") -> Any:
    """Return the syntax tree of ``source``, as `ast.parse` does. Nothing is run."""
    with _PARSER:
        return ast.parse(source, mode=mode)
