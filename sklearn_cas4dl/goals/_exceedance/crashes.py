"""Where runs fail. Solvers often crash in the event itself, so the bounds must allow for that."""

from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from .._measures import shares
from .._models import Embed
from .._protocol import Evidence
from .answer import ExceedanceAnswer
from .probability import Probability
from .probes import sparse_directions

# Failures mark a region if that explains them this many times better than accidents do.
SUBSTANTIAL = 3
# From this many failures and successes on, the study cross-validates its map of failures. With
# fewer, the map has an island around each accident.
FEWEST_TO_TEST = 8


@dataclass
class Edge:
    """Directions in each of which the same failed runs lie beyond every success."""

    directions: Array  # (n_directions, n_coordinates)
    last_success: Array  # (n_directions,)
    first_failure: Array  # (n_directions,)

    def may_fail(self, coordinates: Array) -> Array:
        return np.asarray((coordinates @ self.directions.T > self.last_success).any(1))

    def fails(self, coordinates: Array) -> Array:
        midway = (self.last_success + self.first_failure) / 2
        return np.mean(coordinates @ self.directions.T > midway, axis=1) >= 0.5


def find_edges(worked: Array, failed: Array, rng: np.random.Generator) -> list[Edge]:
    """Find the sides of the domain on which runs fail, one after the other.

    If ``k`` of ``n`` runs fail by accident, then the furthest ``j`` in a direction are all among
    them with the chance ``p(j) = C(k, j) / C(n, j)``. The evidence against accidents is::

        mean over directions, and over j = 1 to k, of (1 / p(j) if those j all failed, else 0)

    For accidents its expectation is 1, so it exceeds ``c`` with a chance below ``1 / c``.
    """
    directions = sparse_directions(worked.shape[1], rng)
    last_success = (worked @ directions.T).max(0)
    edges = []
    while len(failed):
        reach = failed @ directions.T
        is_beyond = reach > last_success
        counts = is_beyond.sum(0)
        n_left = len(failed) - np.arange(counts.max())
        with np.errstate(over="ignore"):
            surprises = np.cumprod((len(worked) + n_left) / n_left)
            evidence = np.append(0, surprises.cumsum())[counts].mean() / len(failed)
        if evidence < SUBSTANTIAL:
            break
        explained = is_beyond[:, counts.argmax()]
        best = (is_beyond == explained[:, None]).all(0)
        first_failure = np.where(is_beyond, reach, np.inf).min(0)
        edges.append(Edge(directions[best], last_success[best], first_failure[best]))
        failed = failed[~explained]
    return edges


class FailingRegion:
    """The failures that the inputs foretell. Accidents are no part of it.

    A few failures can show an edge of the domain. It takes many to show a region of another shape,
    which the study's classifier then maps.
    """

    def __init__(self, embed: Embed, evidence: Evidence, has_result: Array) -> None:
        """A run that lacks the goal's output has failed too, though the study does not count it."""
        self.embed = embed
        crashed = evidence.X[:0] if evidence.failed is None else evidence.failed
        is_tested = min(len(crashed), len(evidence.X)) >= FEWEST_TO_TEST
        self.will_run = evidence.will_run if is_tested else None
        failed = np.vstack([crashed, evidence.X[~has_result]])
        self.edges = []
        if len(failed) and has_result.any():
            self.edges = find_edges(embed(evidence.X[has_result]), embed(failed), evidence.rng)

    def __bool__(self) -> bool:
        return bool(self.edges) or self.will_run is not None

    def mark(self, points: Array) -> tuple[Array, Array]:
        """Mark the points at which runs probably fail, and those at which they may."""
        coordinates = self.embed(points)
        fails = np.zeros(len(points), dtype=bool)
        if self.will_run is not None:
            fails = ~self.will_run(points)
        may_fail = fails.copy()
        for edge in self.edges:
            fails |= edge.fails(coordinates)
            may_fail |= edge.may_fail(coordinates)
        return fails, may_fail


def allow_for_failures(
    answer: ExceedanceAnswer,
    estimate: Probability | None,
    region: FailingRegion,
    sample: tuple[Array, Array],
) -> None:
    """Make the value that of the part that runs. The bounds hold whatever happens in the rest::

        value = P(event, and the run works) / P(the run works)
        low = least P(event, and the run surely works)
        high = most P(event, and the run surely works) + P(the run may fail)

    ``sample`` has points and weights that stand for all of the inputs. With no ``estimate``,
    the event is taken to be spread evenly.
    """
    points, weights = sample
    failing, doubtful = np.average(region.mark(points), axis=1, weights=weights).tolist()
    if estimate is None:
        excluded = [failing, doubtful, doubtful]
    else:
        fails, may_fail = region.mark(estimate.points)
        verdict = estimate.verdict
        pairs = [(fails, verdict.chance), (may_fail, verdict.least), (may_fail, verdict.most)]
        excluded = [float(marks @ shares(estimate.weights * chance)) for marks, chance in pairs]
    of_value, of_low, of_high = excluded

    answer.running_share = 1 - failing
    answer.low *= max(1 - of_low, 0.0)
    # The model's own bound still stands, if it is the higher.
    answer.high = float(np.clip(answer.high * (1 - of_high) + doubtful, answer.high, 1))
    value = answer.value * (1 - of_value) / (answer.running_share or 1.0)
    answer.value = float(np.clip(value, answer.low, answer.high))
