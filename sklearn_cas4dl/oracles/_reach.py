"""Finding the objects, modules and names that a simulator can use, without calling it."""

import dis
import gc
import inspect
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib.util import resolve_name
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

SCRIPT = ("__main__", "__mp_main__")  # the second is its name in a spawned process
SCALARS = (bool, int, float, complex, str, bytes, type(None))
LOOKUPS = {"getattr", "vars", "globals", "eval", "__dict__"}  # these can read any name
PACKAGE = __name__.partition(".")[0]


class Reach:
    """All that ``func`` holds, and the globals that the user's own code names on the way.

    A library's objects are searched too, but not its modules, classes or functions' globals.
    ``home`` names the simulator's own module, which is the user's even if it is installed.
    """

    def __init__(self, func: Any, home: str | None) -> None:
        self.objects: dict[int, Any] = {}  # by id, in an order that is the same at each start
        self.modules: dict[str, ModuleType] = {}  # the user's, which a worker imports for itself
        self.script: dict[str, Any] = {}  # the script's globals, if a function here has them all
        self.script_names: set[str] = set()  # those of them that it reads
        self.names: set[str] = set()  # that the code mentions
        self.assigned: set[str] = set()  # the globals that the code itself assigns
        self._home = home
        waiting = deque([func])
        while waiting:
            self._search(waiting)
            waiting.extend(self._unseen_in_modules())

    def is_users(self, module_name: str | None) -> bool:
        return is_users_module(module_name, self._home)

    def may_read(self, name: str) -> bool:
        is_special = name.startswith("__") and name.endswith("__")
        return not is_special and (name in self.names or bool(self.names & LOOKUPS))

    def _search(self, waiting: deque[Any]) -> None:
        while waiting:
            found = waiting.popleft()
            if type(found) not in SCALARS and id(found) not in self.objects:
                self.objects[id(found)] = found
                waiting.extend(self._held_by(found))

    def _unseen_in_modules(self) -> Iterator[Any]:
        for module in self.modules.values():
            for name, value in list(vars(module).items()):
                is_new = type(value) not in SCALARS and id(value) not in self.objects
                if is_new and self.may_read(name):
                    yield value

    def _held_by(self, found: Any) -> list[Any]:
        kind = type(found)  # isinstance would run a proxy's own code
        if kind is FunctionType:
            held = [found.__closure__, found.__defaults__, found.__kwdefaults__, vars(found)]
            return held + self._globals_of(found)
        if issubclass(kind, ModuleType):
            self._note_module(vars(found).get("__name__"))
            return []
        if issubclass(kind, type):
            return self._members_of(found)
        if kind in (CodeType, FrameType):
            return []
        return [kind, *gc.get_referents(found)]

    def _members_of(self, kind: type) -> list[Any]:
        if not self.is_users(getattr(kind, "__module__", "builtins")):
            return []
        if has_importable_name(kind):
            self._note_module(kind.__module__)
        return [*vars(kind).values(), *kind.__bases__]

    def _globals_of(self, function: FunctionType) -> list[Any]:
        namespace = function.__globals__
        module_name = namespace.get("__name__")
        if not self.is_users(module_name):
            return []
        names = read_code(function.__code__)
        if module_name in SCRIPT and "__spec__" in namespace:  # cloudpickle leaves that out
            self.script = namespace
            self.script_names.update(names.loaded)
        if has_importable_name(function):
            self._note_module(module_name)
        self.names.update(names.mentioned)
        self.assigned.update(names.assigned)
        for name in names.imported:
            with suppress(ImportError):
                self._note_module(resolve_name(name, namespace.get("__package__")))
        return [namespace[name] for name in names.loaded if name in namespace]

    def _note_module(self, name: str | None) -> None:
        if name in sys.modules and name not in SCRIPT and self.is_users(name):
            module = sys.modules[name]
            paths = [vars(module).get("__file__"), *vars(module).get("__path__", ())]
            if any(path and (name == self._home or not _is_installed(path)) for path in paths):
                self.modules[name] = module


def is_users_module(name: str | None, home: str | None) -> bool:
    if name in SCRIPT:
        return True
    package = str(name).partition(".")[0]
    path = inspect.getattr_static(sys.modules.get(str(name)), "__file__", None)
    if package == PACKAGE or name in sys.builtin_module_names or _is_standard(path):
        return False
    return name == home or not _is_installed(path)


def has_importable_name(definition: Any) -> bool:
    """A lambda or a local definition has none, and is pickled whole, with its globals."""
    return "<" not in definition.__qualname__


def _is_standard(path: Any) -> bool:
    is_beside_python = isinstance(path, str) and path.startswith(_standard_library())
    return is_beside_python and not _is_installed(path)


@cache
def _standard_library() -> str:
    return sysconfig.get_path("stdlib")


def _is_installed(path: Any) -> bool:
    return isinstance(path, str) and ("site-packages" in path or "dist-packages" in path)


class CodeNames(NamedTuple):
    mentioned: list[str]
    loaded: list[str]  # globals only
    assigned: list[str]  # globals only
    imported: list[str]  # each member of a module too, as it may be a submodule


@lru_cache(maxsize=4096)
def read_code(code: CodeType) -> CodeNames:
    """Return the names in a function's code, and in that of the functions inside it."""
    names = CodeNames(list(code.co_names), [], [], [])
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for number, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.loaded.append(step.argval)
        elif step.opname == "STORE_GLOBAL":
            names.assigned.append(step.argval)
        elif step.opname == "IMPORT_NAME":
            n_dots, members = (earlier.argval for earlier in steps[number - 2 : number])
            module = "." * n_dots + step.argval
            prefix = f"{module}." if step.argval else module
            names.imported.extend([module, *(prefix + member for member in members or ())])
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            for found, more in zip(names, read_code(inner), strict=True):
                found.extend(more)
    return names
