"""The study file's ``[inputs]``."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from .._core.typing import Array
from ._console import guarded
from ._toml import check_table, is_a, suggest

POOL_SIZE = 8192
# These have their quantiles here: importing scipy.stats takes longer than the rest of `check`.
SIMPLE_LAWS = {"uniform": (), "norm": (), "lognorm": ("s",)}
RANGE_KEYS = {"low": float, "high": float, "log": bool, "integer": bool, "unit": str}
FORMS = (
    'give [low, high], { low = 1, high = 9, log = true }, { levels = [1, 2, 4] }, ["a", "b"] or '
    '{ distribution = "norm", loc = 0, scale = 1 }'
)


@dataclass
class Input:
    """Its bounds or levels; or else a distribution, which SciPy is imported for only when used."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    integer: bool = False
    levels: list[Any] | None = None
    distribution: dict[str, Any] | None = None
    unit: str | None = None

    @classmethod
    def of(cls, name: str, given: Any) -> "Input":
        place = f"inputs.{name}"
        if isinstance(given, list):
            is_pair = len(given) == 2 and all(is_a(value, float) for value in given)
            if not is_pair and all(is_a(value, float) for value in given):
                raise ValueError(f"{place}: {given} is no [low, high] pair; {FORMS}.")
            given = dict(zip(("low", "high"), given, strict=True)) if is_pair else {"levels": given}
        if not isinstance(given, dict):
            raise ValueError(f"{place}: cannot be {given!r:.60}; {FORMS}.")
        if "distribution" in given:
            kinds = dict.fromkeys(given, float) | {"distribution": str, "unit": str}
            check_table(given, kinds, f"{place}.")
            law = {key: value for key, value in given.items() if key != "unit"}
            return cls(name, distribution=law, unit=given.get("unit"))
        if "levels" in given:
            check_table(given, {"levels": list, "unit": str}, f"{place}.")
            return cls(name, levels=_check_levels(given["levels"], place), unit=given.get("unit"))
        check_table(given, RANGE_KEYS | {"levels": list, "distribution": str}, f"{place}.")
        return cls(name, **given)._checked(place)

    def _checked(self, place: str) -> "Input":
        if not -math.inf < self.low < self.high < math.inf:
            raise ValueError(f"{place}: needs finite low and high, with low below high.")
        if self.log and (self.low <= 0 or self.integer):
            raise ValueError(f"{place}: log needs low above 0, and does not go with integer.")
        if self.integer and (self.low % 1 or self.high % 1):
            raise ValueError(f"{place}: with integer, low and high must be whole numbers.")
        if self.integer and max(-self.low, self.high, self.high - self.low + 1) >= 2**63:
            raise ValueError(f"{place}: whole numbers overflow at 2**63. Narrow the range.")
        return self

    @property
    def words(self) -> list[Any] | None:
        """The levels, if they are text or true and false."""
        return self.levels if self.levels and not is_a(self.levels[0], float) else None

    @cached_property
    def kind(self) -> str:
        """Its kind among a pool's `Columns`."""
        if self.words:
            return "category" if is_a(self.words[0], str) else "boolean"
        if self.distribution is not None and not _is_simple(self.distribution):
            from ..pools import Domain

            return Domain([self.for_pool()]).columns.kinds[0]
        has_whole_levels = self.levels and all(is_a(level, int) for level in self.levels)
        return "integer" if self.integer or has_whole_levels else "float"

    def for_pool(self) -> Any:
        """Return it as `make_pool` takes it."""
        if self.levels is not None:
            return self.levels if self.words else set(self.levels)
        if self.integer:
            return range(int(self.low), int(self.high) + 1)
        if self.log:
            return _frozen(self.name, "loguniform", a=self.low, b=self.high)
        if self.distribution is not None:
            parameters = dict(self.distribution)
            return _frozen(self.name, parameters.pop("distribution"), **parameters)
        return self.low, self.high

    def quantile(self, shares: Array) -> Array:
        """Map the open unit interval to its values, in their own type."""
        if self.levels is not None:
            levels = np.array(sorted(self.levels), object if self.kind == "category" else None)
            return levels[(shares * len(levels)).astype(int)]
        if self.integer:
            return int(self.low) + (shares * (self.high - self.low + 1)).astype(int)
        if self.log:
            return self.low * (self.high / self.low) ** shares
        if self.distribution is None:
            return self.low + (self.high - self.low) * shares
        if not _is_simple(law := self.distribution):
            return self.for_pool().ppf(shares).astype(int if self.kind == "integer" else float)
        standard = shares
        if law["distribution"] != "uniform":
            standard = np.vectorize(NormalDist().inv_cdf)(shares)
        if law["distribution"] == "lognorm":
            standard = np.exp(law["s"] * standard)
        return law.get("loc", 0) + law.get("scale", 1) * standard

    def limits(self) -> tuple[float, float]:
        """How far a pool reaches. Where a distribution has no end, one point's share is left."""
        if self.levels is not None:
            return min(self.levels), max(self.levels)
        if (law := self.distribution) is None:
            return self.low, self.high
        if _is_simple(law):
            start, width = law.get("loc", 0), law.get("scale", 1)
            supports = {"uniform": (start, start + width), "lognorm": (start, math.inf)}
            low, high = supports.get(law["distribution"], (-math.inf, math.inf))
        else:
            low, high = self.for_pool().support()
        tails = self.quantile(np.array([1 / POOL_SIZE, 1 - 1 / POOL_SIZE]))
        return low if math.isfinite(low) else tails[0], high if math.isfinite(high) else tails[1]

    def covers(self, values: Array) -> Array:
        """Say which numbers a pool could hold."""
        if self.levels:
            return np.isin(values, self.levels)
        low, high = self.limits()
        is_fraction = (self.kind == "integer") & (values % 1 != 0)
        return (low <= values) & (values <= high) & ~is_fraction

    def middle(self) -> Any:
        if self.levels is not None:
            return self.levels[0] if self.words else sorted(self.levels)[len(self.levels) // 2]
        if self.integer:
            return int(self.low + self.high) // 2
        median = self.quantile(np.array([0.5])).item()
        return median if self.kind == "integer" else float(f"{median:.12g}")


def _is_simple(law: dict[str, Any]) -> bool:
    """Any other, and any with a mistake, goes to SciPy."""
    shapes = SIMPLE_LAWS.get(law["distribution"])
    if shapes is None or set(law) - {"distribution", "loc", "scale"} != set(shapes):
        return False
    are_positive = all(0 < law.get(key, 1) < math.inf for key in ("scale", *shapes))
    return are_positive and math.isfinite(law.get("loc", 0))


def _check_levels(levels: list[Any], place: str) -> list[Any]:
    if not any(all(is_a(level, kind) for level in levels) for kind in (str, float, bool)):
        raise ValueError(f"{place}: levels must be all text, all numbers, or true and false.")
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"{place}: give at least one level, and none twice.")
    if is_a(levels[0], str) and len(set(map(guarded, levels))) < len(levels):
        raise ValueError(f"{place}: a CSV cannot tell levels apart by a leading apostrophe.")
    if is_a(levels[0], float) and not all(map(math.isfinite, levels)):
        raise ValueError(f"{place}: levels must be finite.")
    return levels


def _frozen(input_name: str, name: str, /, **parameters: float) -> Any:
    from scipy import stats

    place = f"inputs.{input_name}"
    kinds = stats.rv_continuous | stats.rv_discrete
    families = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    if name not in families:
        hint = suggest(name, families).partition("Choose")[0] or "See scipy.stats."
        raise ValueError(f"{place}: SciPy has no distribution {name!r}. {hint}")
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    keys = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    check_table(parameters, dict.fromkeys(keys, float), f"{place}.")
    if missing := [shape for shape in shapes if shape not in parameters]:
        raise ValueError(f"{place}: {name} needs {' and '.join(missing)}.")
    if not math.isfinite((frozen := family(**parameters)).median()):
        raise ValueError(f"{place}: {parameters} are not valid for {name}.")
    return frozen
