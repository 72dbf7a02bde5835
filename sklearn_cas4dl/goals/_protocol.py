"""What the loop gives a goal each round, and what it gets back."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._core.rows import priority_sample
from .._core.typing import Array, Posterior
from ..sampling import SmoothPrior, choose_batch
from ..storage import Check, Field, Record, list_of, text
from ..tables import Columns, Outputs
from ..transforms import FIRST_RUNS
from ._measures import shares

# A batch is chosen among this many candidates, whose variance must be computed.
MOST_CANDIDATES = 4096
# The learner trains for the goal's measure, plus the pool's with this weight.
ELSEWHERE = 0.02
# Each candidate gets at least this share of the measure, so that none is out of reach.
LAST_RESORT = 1e-12
# Unless a goal says otherwise, a round has at least this many runs.
LEAST_BATCH = 4


def first_batch_size(n_features: int) -> int:
    return max(FIRST_RUNS, 2 * n_features)


def shortlist_size(n_samples: int) -> int:
    """Count the candidates to choose a batch among. A huge batch needs more."""
    return max(MOST_CANDIDATES, 4 * n_samples)


@dataclass
class Evidence:
    """What a study knows. Points are float arrays; ``columns.decode`` gives the user's table.

    Attributes
    ----------
    X : ndarray of shape (n_runs, n_features)
        The successful runs.
    Y : ndarray of shape (n_runs, n_outputs)
        Their results, with NaN for a missing output.
    pool : ndarray of shape (n_candidates, n_features)
        The pool.
    measure : ndarray of shape (n_candidates,)
        Its weights.
    columns, outputs
        The inputs' names and kinds; the outputs' shape and names, or None before the first result.
    rng : Generator
        The only source of chance, so that a resumed study chooses alike.
    predictor : object or None
        The learner, once it is trained: ``predict(points)``, and where ``offers("posterior")``,
        also ``predict(points, return_std=True)`` and ``posterior()``.
    will_run : callable or None
        Marks the points at which the simulator will probably work. None until a run has failed.
    may_leave_pool : bool
        False if only pool rows can be run, as with an answer table or ``ask``.
    is_final : bool
        Whether the user gets this answer, which then deserves more computing.
    target_error : float or None
        The study stops once `Aim.error` is this low.
    forecast_mean, forecast_std : ndarray of shape (n_runs, n_outputs) or None
        What the learner predicted for each run before it saw the result; NaN where it did not.
    rounds : ndarray of shape (n_runs,) or None
        The round in which each result came.
    in_domain : ndarray of shape (n_runs,) or None
        Marks the runs that lie within the pool's ranges and levels.
    dy : ndarray of shape (n_runs, n_outputs, n_features) or None
        The results' derivatives by the inputs, with NaN where one is unknown.
    is_new_pool : bool
        False if the goal has seen this pool in an earlier round, and need not check it again.
    failed : ndarray of shape (n_failed, n_features) or None
        The runs that failed.
    """

    X: Array
    Y: Array
    pool: Array
    measure: Array
    columns: Columns
    outputs: Outputs | None
    rng: np.random.Generator
    predictor: Any = None
    will_run: Callable[[Array], Array] | None = None
    may_leave_pool: bool = True
    is_final: bool = True
    target_error: float | None = None
    forecast_mean: Array | None = None
    forecast_std: Array | None = None
    rounds: Array | None = None
    in_domain: Array | None = None
    dy: Array | None = None
    is_new_pool: bool = True
    failed: Array | None = None

    def of_runs(self, rows: Array) -> "Evidence":
        """Return the evidence of some of the runs."""
        by_run = "X", "Y", "forecast_mean", "forecast_std", "rounds", "in_domain", "dy"
        known = [name for name in by_run if getattr(self, name) is not None]
        return replace(self, **{name: getattr(self, name)[rows] for name in known})


@dataclass
class Aim:
    """Where the next runs should go, and the answer so far.

    Attributes
    ----------
    candidates : ndarray of shape (n_candidates, n_features)
        Distinct points: ``evidence.pool`` itself, or others if ``evidence.may_leave_pool``.
    measure : ndarray of shape (n_candidates,)
        How much the surrogate's variance matters at each.
    answer : object
        Becomes the study's ``answer_``.
    summary : str
        The answer in a few words, for the progress bar.
    error : float
        The figure that ``target_error`` stops on.
    posterior : object, optional
        The uncertainty that the batch should reduce; by default the learner's.
    allowed : ndarray of bool, optional
        The candidates that may be run at all.
    warnings : list of Warning
        What `warn` has noted. The study issues them if the user gets this answer.
    """

    candidates: Array
    measure: Array
    answer: Any = None
    summary: str = ""
    error: float = np.inf
    posterior: Posterior | None = None
    allowed: Array | None = None
    warnings: list[Warning] = field(default_factory=list, kw_only=True)

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Say why the answer may be wrong. The package's answers keep it, for the report."""
        self.warnings.append(category(message))
        if isinstance(self.answer, Answer):
            self.answer.warnings.append(message)

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        """Return the positions of a batch; a short one only if the candidates run out.

        ``usable`` is each candidate's chance of success, and 0 if it has been run or is pending.
        """
        if self.allowed is not None:
            usable = usable * self.allowed
        mass = usable * (shares(self.measure) + LAST_RESORT)
        rows, chance = priority_sample(mass, shortlist_size(n_samples), evidence.rng)
        if len(rows) <= n_samples:
            return rows

        points = self.candidates[rows]
        posterior = self.posterior
        if posterior is None and evidence.predictor and evidence.predictor.offers("posterior"):
            posterior = evidence.predictor.posterior()
        if posterior is None:  # A prior knows of no run, so all count as pending.
            posterior = SmoothPrior(points)
            pending = np.vstack([evidence.X, pending])
        weights = mass[rows] / chance
        return rows[choose_batch(posterior, points, weights, pending, n_samples, evidence.rng)]

    def region(self, evidence: Evidence) -> tuple[Array, Array]:
        """Return the points and weights over which the learner should measure its error."""
        near = shares(self.measure)
        if self.candidates is evidence.pool:
            return evidence.pool, near + ELSEWHERE * shares(evidence.measure)
        rows, chance = priority_sample(evidence.measure, MOST_CANDIDATES, evidence.rng)
        far = ELSEWHERE * shares(evidence.measure[rows] / chance)
        return np.vstack([self.candidates, evidence.pool[rows]]), np.append(near, far)


@dataclass
class Answer:
    """What all answers have: ``warnings``, sentences that say why this one may be wrong."""

    warnings: list[str] = field(default_factory=list, kw_only=True)

    @classmethod
    def record(cls, name: str, fields: Mapping[str, Field | Check]) -> Record:
        """Declare how the answer is stored, given its own fields."""
        return Record(name, cls, {**fields, "warnings": Field(list_of(text), default=[])})


@dataclass
class AnswerGrade:
    """How far an answer can be trusted: good, fair, poor or untested, and the reason why.

    The report lowers it to doubtful if the answer has warnings.
    """

    word: str
    reason: str


@dataclass
class GoalReport:
    """A goal's part of the report, in plain text.

    A display has ``from_estimator(model, ax=figure)``; its docstring's first line is the caption.
    """

    headline: str
    figures: Sequence[tuple[str, str]] = ()  # a label, and a value with its unit
    displays: Sequence[type] = ()
    warnings: Sequence[str] = ()
    grade: AnswerGrade | None = None
    notes: Sequence[str] = ()  # sentences that say how to read the figures
    point: Array | None = None  # the answer's encoded inputs, at which pictures hold them
    grids: Mapping[str, Any] = field(default_factory=dict)  # of the curves whose x it knows


class Goal(BaseEstimator):
    """A question that a study spends its runs on. A subclass needs only `aim`.

    A goal keeps no state: ``__init__`` stores its arguments, as a scikit-learn estimator's does.
    """

    #: If False, the learner is retrained only when the runs have doubled, and at the end.
    needs_learner = True
    #: If False, the goal can answer from the runs alone, as after a ``tell`` with no pool.
    needs_pool = True

    def report(self, model: Any, units: Mapping[str, str]) -> GoalReport:
        """Put ``model.answer_`` into words. ``units`` has those of named inputs and outputs."""
        return GoalReport(str(model.answer_), warnings=getattr(model.answer_, "warnings", ()))

    def signature(self) -> str:
        """Describe the arguments alike in every process, so that a journal knows its study."""
        return f"{type(self).__name__}({describe(self.get_params(deep=False))})"

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Say how many runs the next round should have, unless the user gave a schedule."""
        if not n_runs:
            return first_batch_size(n_features)
        return max(LEAST_BATCH, n_runs // 6)

    def explore(self, evidence: Evidence) -> Aim:
        """Give the candidates to spread runs over, while none has succeeded."""
        return Aim(evidence.pool, evidence.measure)

    def aim(self, evidence: Evidence) -> Aim:
        """Give the candidates, their measure and the answer, from one successful run or more."""
        raise NotImplementedError(f"{type(self).__name__} must define aim(self, evidence).")


def describe(value: Any) -> str:
    """Describe an argument without memory addresses or the order of a set."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.10g}"
    if value is None or isinstance(value, str | bool | range):
        return repr(value)
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={describe(item)}" for key, item in value.items())
    if isinstance(value, Set):
        return "{" + ", ".join(sorted(map(describe, value))) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(describe, value)) + "]"
    if hasattr(value, "__array__"):
        return describe(np.asarray(value).tolist())
    quantile = getattr(value, "ppf", None) or getattr(value, "icdf", None)
    if quantile is not None:  # Journals hold these very quantiles.
        return "quantiles" + describe(quantile(np.array([0.01, 0.3, 0.5, 0.99])))
    return "code" if callable(value) else type(value).__name__
