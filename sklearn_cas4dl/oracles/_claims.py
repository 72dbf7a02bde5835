"""A former address."""

from ..journal._claims import Claim, claimed_points

__all__ = ["Claim", "claimed_points"]
