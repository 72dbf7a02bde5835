"""Objects that keep what prediction needs, and recompute it rather than store it."""

from functools import cached_property
from typing import Any


class Caching:
    """Leaves ``cached_property`` values out of pickles. Threads may race to compute equal ones."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__() or {}
        return {name: value for name, value in state.items() if not self._is_cached(name)}

    def _is_cached(self, name: str) -> bool:
        return isinstance(getattr(type(self), name, None), cached_property)

    def _clear_cache(self) -> None:
        for name in [name for name in vars(self) if self._is_cached(name)]:
            del vars(self)[name]
