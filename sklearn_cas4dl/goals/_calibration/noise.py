"""The noise of the observations: its levels and its correlations, where they are unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._core.typing import Array
from .._models import nearest_runs
from .._protocol import Evidence
from .correlation import SerialCorrelation
from .misfit import fitting_tolerance, fitting_weights
from .observations import UNNAMED, ObservedData
from .pattern import FEWEST_VALUES, ResidualPattern, find_correlated

# The residuals of this many best runs give a first guess of an unknown noise.
BEST_RUNS = 3
# That guess is at least this share of the observations' size.
LEAST_GUESS = 1e-9
# The noise is at least this share of the guess, which keeps an exact fit's likelihood finite.
LEAST_NOISE = 1e-3
# With too few observations, the noise is taken to be at least this share of their size.
VAGUE_NOISE = 0.05


@dataclass
class NoiseGroup:
    """Observations whose noise is independent of all others', and is known or has one level.

    A group with ``correlations`` is one curve, with its ``members`` in order along it. Its
    residuals are whitened for the first correlation. Its sums of squares have a column for each,
    in shape (n_points, n_correlations). Those of another group have one column.
    """

    members: Array
    outputs: list[str]
    is_known: bool
    is_vague: bool = False
    floor: float = 0.0  # the least sum of squares
    correlations: Sequence[SerialCorrelation] = ()
    log_priors: Array = field(default_factory=lambda: np.zeros(1))

    @property
    def name(self) -> str:
        """The name of the group's first output."""
        return self.outputs[0] if self.outputs else UNNAMED

    def roots(self, basis: Array) -> Array:
        """Return for each column a matrix ``R``, with ``|R @ c| = |c @ basis|`` in this group."""
        own = basis[:, self.members]
        if not self.correlations:
            return np.linalg.qr(own.T).R[None]
        own = self.correlations[0].colour(own)
        return np.array([np.linalg.qr(each.whiten(own).T).R for each in self.correlations])

    def log_terms(self, sums: Array) -> Array:
        """Return the log of the prior times the likelihood, for each sum of squares ``S``.

        An unknown level is integrated out, under the prior 1 / level. With ``n`` observations::

            log likelihood = -S / 2 if the noise is known, and otherwise -n log(S) / 2
        """
        deviances = sums if self.is_known else len(self.members) * np.log(sums)
        return self.log_priors - deviances / 2

    def draw_columns(self, sums: Array, rng: np.random.Generator) -> Array:
        """Draw one of the correlations for each point."""
        if not self.correlations:
            return np.zeros(len(sums), int)
        return np.argmax(self.log_terms(sums) + rng.gumbel(size=sums.shape), axis=1)


@dataclass
class NoiseDraws:
    """The noise that goes with each draw of the inputs. Correlations come by their curve's name."""

    levels: Array | None  # (n_draws, n_unknown_levels)
    lengths: dict[str, Array]
    shares: dict[str, Array]


class NoiseModel:
    """The runs' residuals, whitened for the noise or for a guess at it that the best runs give.

    ``slopes`` are the residuals' derivatives, if the runs have any. ``anchor`` is the part of the
    correlated curves' residuals that no input changes, and 0 for other observations.
    """

    def __init__(self, observations: ObservedData, evidence: Evidence) -> None:
        self.observations = observations
        self.sizes = observations.usual_sizes(evidence.Y)
        self.stds = observations.stds.copy()
        n_free = len(self.stds) - evidence.X.shape[1]
        self.groups = [NoiseGroup(np.flatnonzero(~np.isnan(self.stds)), [], is_known=True)]
        for outputs, members in observations.unknown_levels():
            is_vague = min(len(members), n_free) < FEWEST_VALUES
            self.groups.append(NoiseGroup(members, outputs, is_known=False, is_vague=is_vague))

        differences = observations.differences(evidence.Y)
        self._guess_levels(differences)
        steady = self._find_correlations(differences, evidence.X.shape[1])
        if self.correlated_groups:
            self._guess_levels(differences)

        self.residuals = self.whiten(differences)
        self.anchor = self.whiten(steady[None])[0]
        self.slopes = None
        if evidence.dy is not None:
            self.slopes = self.whiten(evidence.dy[:, observations.positions].mT).mT

    @property
    def unknown_groups(self) -> list[NoiseGroup]:
        return [group for group in self.groups if not group.is_known]

    @property
    def correlated_groups(self) -> list[NoiseGroup]:
        return [group for group in self.groups if group.correlations]

    def whiten(self, differences: Array) -> Array:
        """Return them as independent errors of unit variance, along the last axis."""
        white = self.observations.whitened(differences, self.stds).reshape(-1, len(self.stds))
        for group in self.correlated_groups:
            white[:, group.members] = group.correlations[0].whiten(white[:, group.members])
        return white.reshape(differences.shape)

    def colour(self, white: Array) -> Array:
        """Undo `whiten`, for rows of residuals."""
        residuals = white.copy()
        for group in self.correlated_groups:
            residuals[:, group.members] = group.correlations[0].colour(white[:, group.members])
        if self.observations.root is None:
            return residuals * self.stds
        return residuals @ self.observations.root.T

    def log_likelihood(self, sums: Sequence[Array]) -> Array:
        """Take each group's sums of squares, and average over its correlations."""
        pairs = zip(self.groups, sums, strict=True)
        return np.sum([_log_sum_exp(group.log_terms(own)) for group, own in pairs], axis=0)

    def draw(self, sums: Sequence[Array], rng: np.random.Generator) -> NoiseDraws:
        """Draw the correlations and then the unknown levels, given each group's sums of squares."""
        draws = NoiseDraws(None, {}, {})
        squares = []
        for group, own in zip(self.groups, sums, strict=True):
            columns = group.draw_columns(own, rng)
            if group.correlations:
                drawn = [group.correlations[k] for k in columns]
                draws.lengths[group.name] = np.array([each.length for each in drawn])
                draws.shares[group.name] = np.array([each.share for each in drawn])
            if not group.is_known:
                squares.append(own[np.arange(len(own)), columns])
        if squares:
            counts = [len(group.members) for group in self.unknown_groups]
            guesses = self.stds[[group.members[0] for group in self.unknown_groups]]
            chi_squares = rng.chisquare(counts, (len(sums[0]), len(counts)))
            draws.levels = guesses * np.sqrt(np.column_stack(squares) / chi_squares)
        return draws

    def _guess_levels(self, differences: Array) -> None:
        """Take each unknown level as the root mean square of the best runs' residuals."""
        if not self.unknown_groups:
            return
        for group in self.unknown_groups:
            self.stds[group.members] = np.sqrt(np.mean(self.sizes[group.members] ** 2))
        squares = np.square(self.whiten(differences))
        sums = []
        for group in self.groups:
            least = VAGUE_NOISE if group.is_vague else LEAST_GUESS
            sums.append(np.sum(squares[:, group.members] + least**2, axis=1, keepdims=True))
        best = np.argsort(-self.log_likelihood(sums), kind="stable")[:BEST_RUNS]

        for group, own in zip(self.groups, sums, strict=True):
            if not group.is_known:
                count = len(group.members)
                share_of_size = np.sqrt(np.median(own[best]) / count)
                self.stds[group.members] *= share_of_size
                vague = group.is_vague * VAGUE_NOISE / share_of_size
                group.floor = count * (LEAST_NOISE**2 + vague**2)

    def _find_correlations(self, differences: Array, n_features: int) -> Array:
        """Give each curve that shows a correlation a group with the plausible ones.

        Return the part of those curves' differences that no input changes.
        """
        residuals = differences / self.stds
        squares = np.square(residuals).sum(1)
        rows = nearest_runs(squares)
        excess = squares[rows] - squares.min()
        weights = fitting_weights(excess, fitting_tolerance(squares, n_features))
        curves = self._curves()
        patterns = []
        for curve in curves:
            positions = self.observations.along[curve.members]
            own = residuals[np.ix_(rows, curve.members)]
            patterns.append(ResidualPattern(positions, own, weights, curve.is_known))

        steady = np.zeros(len(self.stds))
        for k in np.flatnonzero(find_correlated(patterns)):
            curve = curves[k]
            curve.correlations, log_priors = patterns[k].correlations()
            curve.log_priors = log_priors - [each.log_volume for each in curve.correlations]
            steady[curve.members] = patterns[k].remainder
            if curve.is_known:
                self.groups[0].members = np.setdiff1d(self.groups[0].members, curve.members)
                self.groups.append(curve)
        return steady * self.stds

    def _curves(self) -> list[NoiseGroup]:
        """List the groups whose correlation is open, with their members in order along a curve."""
        observations = self.observations
        if observations.root is not None:
            return []
        by_name = observations.curves()
        curves = [
            each for each in self.unknown_groups if each.name in by_name and not each.is_vague
        ]
        for name, members in by_name.items():
            known = members[~np.isnan(observations.stds[members])]
            if len(known) > FEWEST_VALUES:
                curves.append(NoiseGroup(known, [name], is_known=True))
        for curve in curves:
            order = np.argsort(observations.along[curve.members], kind="stable")
            curve.members = curve.members[order]
        return curves


def _log_sum_exp(terms: Array) -> Array:
    """Sum along each row. This is several times quicker than SciPy's, in the sampler's loop."""
    largest = terms.max(1)
    return largest + np.log(np.exp(terms - largest[:, None]).sum(1))
