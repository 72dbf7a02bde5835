"""Weights for the members of a panel."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from .._typing import Array
from ._member import TINY, Member

SHRINKAGE = 0.7  # of the error correlations towards none, which spreads weight among equals
SHARPNESS = 1.7  # offsets that for members that are clearly behind


def optimism(member: Member) -> float:
    """How many times larger its recent held-out squared errors were than it claimed."""
    ratios = (member.errors**2 / member.expected)[-max(20, len(member.left_out) // 2) :]
    return float((ratios.sum() + 2 * 3.0) / (len(ratios) + 2))


def log_risk(member: Member, n_latest: int) -> float:
    """Estimate the log of its squared error; only differences between members mean anything.

    Held-out errors are honest, but a round old and few, so their mean size serves better than
    their mean square. The member's own claim is current and covers the whole pool, but flatters.
    """
    errors = member.errors[-n_latest:] if n_latest else member.left_out
    risk = 0.7 * np.log(np.mean(np.abs(errors)) ** 2 + TINY) + 0.3 * np.log(member.claimed)
    risk += 0.15 * np.log(optimism(member))
    if member.is_network:
        # A network can leap ahead within a round, which only its leave-one-out residuals show.
        # So can one that has fitted noise, but its scale then falls below 1.
        leap = np.log((np.mean(member.left_out**2) + TINY) / (np.mean(errors**2) + TINY))
        risk += 0.5 + 0.3 * leap - 0.6 * np.log(np.clip(member.scale, 0.05, 1))
    return float(risk)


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
