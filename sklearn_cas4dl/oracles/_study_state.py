"""Making a run in another process give what it would in the study's own.

A copy of a generator repeats its draws in every worker, and an imported module lacks what the
script has set in it. So each attempt first takes the study's constants, and seeds of its own.
"""

import itertools
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._batch import Batch
from ._constants import Constants, Replaced, restore
from ._generators import draw_seed, global_generators, own_generators, peek_seed, reseed
from ._outcome import MachineryError
from ._reach import Reach
from ._stale_code import unwrapped

_snapshot_numbers = itertools.count()
_n_earlier_runs = ContextVar("n_earlier_runs", default=0)


@contextmanager
def seeding_after(n_runs: int) -> Iterator[None]:
    """Make the seeds of the tasks that are set up in the block depend on a study's progress.

    A resumed script starts from the same seeds, and may repeat a point that it ran before.
    """
    token = _n_earlier_runs.set(n_runs)
    try:
        yield
    finally:
        _n_earlier_runs.reset(token)


@dataclass
class Snapshot:
    """The study's constants, and the seeds from which each attempt derives its own."""

    constants: Constants
    script_constants: Constants
    #: A seed for each library's global generator, by the library's name.
    global_seeds: dict[str, list[int]]
    own_seed: list[int]
    #: The ids of the simulator's own generators, which hold only in the study's process.
    study_generators: set[int]
    holds_global_generator: bool
    #: The name of the simulator's module.
    home: str | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, func: Any, n_earlier_runs: int = 0) -> "Snapshot":
        """Move the simulator's own generators on, as its runs would, but no global one."""
        home = getattr(unwrapped(func), "__module__", None)
        reach = Reach(func, home)
        shared = global_generators()
        own = own_generators(reach.objects.values())
        # The number tells batches apart while a generator stands still.
        number = next(_snapshot_numbers)
        global_seeds = {library: [*peek_seed(each), number] for library, each in shared.items()}
        own_seed = [word for generator in own for word in draw_seed(generator)]
        if n_earlier_runs:
            for seed in filter(None, [*global_seeds.values(), own_seed]):
                seed.append(n_earlier_runs)
        namespaces = {name: vars(module) for name, module in reach.modules.items()}
        return cls(
            constants=Constants.of(namespaces, reach),
            script_constants=Constants.of({"__main__": reach.script}, reach),
            global_seeds=global_seeds,
            own_seed=own_seed or global_seeds["numpy"],
            study_generators=set(map(id, own)),
            holds_global_generator=any(id(each) in reach.objects for each in shared.values()),
            home=home,
        )

    def prepare(self, func: Any, key: list[int], is_in_study: bool) -> None:
        """Set this process up for one attempt, which ``key`` tells from all others."""
        if not is_in_study:
            _adopted.switch_to(self, func)
            for number, (library, generator) in enumerate(global_generators().items()):
                seed = self.global_seeds.get(library, self.global_seeds["numpy"])
                reseed(generator, [0, number, *key, *seed])
        # The search cannot be made once for all attempts. Each gets a new copy of the simulator,
        # and a pool's initializer or an earlier run may have made a generator that the study lacks.
        own = own_generators(Reach(func, self.home).objects.values())
        for number, generator in enumerate(own):
            # Dask's threads get copies of some generators, and share the others with the study.
            if not (is_in_study and id(generator) in self.study_generators):
                reseed(generator, [1, number, *key, *self.own_seed])


class AdoptedConstants:
    """The snapshot whose constants this worker has. They are set once, so that caches last."""

    def __init__(self) -> None:
        self.token = ""
        self.replaced: Replaced = []
        self.lock = threading.Lock()

    def switch_to(self, snapshot: Snapshot, func: Any) -> None:
        with self.lock:
            if self.token == snapshot.token:
                return
            self.token = ""
            restore(self.replaced)
            snapshot.constants.adopt(snapshot.constants.import_modules(), self.replaced)
            script = Reach(func, snapshot.home).script
            # If it reaches no script, the function has brought its globals along.
            if script:
                snapshot.script_constants.adopt({"__main__": script}, self.replaced)
            self.token = snapshot.token


_adopted = AdoptedConstants()


class StudyState:
    """Becomes a `Snapshot` when it is pickled. Runs that use no copy therefore take none."""

    def __init__(self, func: Any) -> None:
        self.func = func
        self.n_earlier_runs = _n_earlier_runs.get()
        self._snapshot: Snapshot | None = None
        self._lock = threading.Lock()

    def snapshot(self) -> Snapshot:
        with self._lock:
            self._snapshot = self._snapshot or Snapshot.of(self.func, self.n_earlier_runs)
            return self._snapshot

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, tuple(vars(self.snapshot()).values())


@dataclass
class AsInStudy:
    """One attempt's simulator, which prepares whichever process it is called in."""

    func: Callable[[Any], Any]
    state: StudyState | Snapshot
    batch: Batch
    position: int
    n_earlier_attempts: int

    def __call__(self, point: Any) -> Any:
        if isinstance(self.state, Snapshot):
            self._prepare(self.state, point)
        return self.func(point)

    def _prepare(self, snapshot: Snapshot, point: Any) -> None:
        # A resumed script starts from the same seeds, but mostly at other points.
        place = zlib.crc32(ascii(np.asarray(point).tolist()).encode())
        key = [self.position, self.n_earlier_attempts, place]
        try:
            snapshot.prepare(self.func, key, self.batch.is_in_study())
        except MachineryError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise MachineryError(f"A worker cannot take the study's state: {cause}") from error
