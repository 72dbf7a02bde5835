"""The random generators of NumPy, Python and torch, behind one interface."""

import copy
import random
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np

SEED_WORDS = 4  # of 32 bits each


def global_generators() -> dict[str, Any]:
    """Return the generators behind each library's plain functions, such as ``np.random.rand``."""
    functions: dict[str, Any] = {"numpy": np.random.rand, "python": random.random}
    generators = {library: function.__self__ for library, function in functions.items()}
    if hasattr(sys.modules.get("torch"), "default_generator"):
        generators["torch"] = sys.modules["torch"].default_generator
    return generators


def global_generator(library: str) -> Any:
    if library == "torch":
        import_module("torch")
    return global_generators()[library]


def is_generator(value: Any) -> bool:
    """A NumPy ``Generator`` is none itself: all of its state is in its bit generator."""
    kinds = np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random
    torch_kind = getattr(sys.modules.get("torch"), "Generator", ())
    kind = type(value)
    return issubclass(kind, (kinds, torch_kind)) and not issubclass(kind, random.SystemRandom)


def own_generators(objects: Iterable[Any]) -> list[Any]:
    """Return the generators among these objects, except the global ones and parts of others."""
    found = [each for each in objects if is_generator(each)]
    global_bits = np.random.get_bit_generator()  # type: ignore[attr-defined]
    excluded = [*global_generators().values(), global_bits]
    for each in [*found, *excluded]:
        if isinstance(each, np.random.BitGenerator):
            excluded.append(each.seed_seq)
    excluded_ids = set(map(id, excluded))
    return [each for each in found if id(each) not in excluded_ids]


def draw_seed(generator: Any) -> list[int]:
    """Draw a seed, which moves the generator on."""
    if isinstance(generator, np.random.SeedSequence):
        return generator.spawn(1)[0].generate_state(SEED_WORDS).tolist()
    if isinstance(generator, np.random.BitGenerator):
        return generator.random_raw(SEED_WORDS).tolist()
    if isinstance(generator, np.random.RandomState):
        return generator.randint(2**32, size=SEED_WORDS, dtype=np.uint32).tolist()
    if isinstance(generator, random.Random):
        return [generator.getrandbits(32) for _ in range(SEED_WORDS)]
    randint = sys.modules["torch"].randint
    return randint(2**32, (SEED_WORDS,), generator=generator, device=generator.device).tolist()


def peek_seed(generator: Any) -> list[int]:
    """Return the seed that `draw_seed` would draw from a global generator, without moving it."""
    if isinstance(generator, np.random.RandomState | random.Random):
        return draw_seed(copy.deepcopy(generator))
    return draw_seed(sys.modules["torch"].Generator().set_state(generator.get_state()))


def reseed(generator: Any, entropy: list[int]) -> None:
    """Seed a generator in place, so that everything which holds it sees the change."""
    seed = np.random.SeedSequence(entropy)
    number = int(seed.generate_state(1, np.uint64)[0])
    if isinstance(generator, np.random.SeedSequence):
        type(generator).__init__(generator, entropy)
    elif isinstance(generator, np.random.BitGenerator):
        type(generator).__init__(generator, seed)  # setting its state would not renew `spawn`
    elif isinstance(generator, np.random.RandomState):
        algorithm = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(np.random.RandomState(algorithm(seed)).get_state(legacy=False))
    elif isinstance(generator, random.Random):
        generator.seed(number)
    elif generator is global_generators()["torch"]:
        sys.modules["torch"].manual_seed(number)  # also seeds each GPU's
    else:
        generator.manual_seed(number)
