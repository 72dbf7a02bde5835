"""Weights for the members of a panel."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from .._typing import Array
from ._member import TINY, Member

SHRINKAGE = 0.5  # of the error correlations towards none, which spreads weight among equals
SHARPNESS = 1.5  # offsets that for members that are clearly behind


def search_charge(member: Member) -> float:
    """Inflate a polynomial's squared errors: its terms were picked on the rows that score it."""
    return 3.0 if member.name == "polynomial" else 1.0


def optimism(member: Member) -> float:
    """How many times larger its recent held-out squared errors were than it claimed."""
    ratios = (member.errors**2 / member.expected)[-max(20, len(member.left_out) // 2) :]
    return float((ratios.sum() + 2 * 3.0) / (len(ratios) + 2))


def log_risk(member: Member, n_latest: int) -> float:
    """Blend three views of its squared error; only differences between members mean anything.

    Leave-one-out residuals are current but flattering. Held-out ones are honest but a round old.
    Both lie at chosen points, while the member's own claim covers the whole pool.
    """
    left_out = np.log(np.mean(member.left_out**2) + TINY)
    held_out = np.log(np.mean(member.errors[-n_latest:] ** 2) + TINY) if n_latest else left_out
    risk = left_out / 2 + held_out / 4 + np.log(member.claimed) / 4 + np.log(optimism(member)) / 2
    return float(risk + np.log(search_charge(member)))


def correlations(residuals: list[Array]) -> Array:
    unit = np.array([r / (np.linalg.norm(r) + TINY) for r in residuals])
    return unit @ unit.T


def stack(members: Sequence[Member], n_latest: int) -> Array:
    """Find the convex weights with the least expected squared error."""
    n_latest = min(n_latest, *(len(member.errors) for member in members))
    correlation = correlations([member.left_out for member in members])
    if n_latest:
        correlation = (correlation + correlations([m.errors[-n_latest:] for m in members])) / 2
    correlation *= 1 - SHRINKAGE
    np.fill_diagonal(correlation, 1)
    risks = np.array([log_risk(member, n_latest) for member in members])
    reach = np.exp(SHARPNESS * (risks.min() - risks) / 2)
    # With w = reach * x, the least w' C w at sum(w) = 1 is a non-negative least-squares problem.
    system = np.vstack([np.linalg.cholesky(correlation).T, reach])
    weights = reach * nnls(system, np.eye(len(system))[-1])[0]
    weights[weights < 0.05 * weights.max()] = 0
    return weights / weights.sum()
