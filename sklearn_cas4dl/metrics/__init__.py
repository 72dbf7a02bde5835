"""Relative L2 and Bochner errors, and the quadrature rules to integrate them with."""

from ._errors import (
    QuadratureWarning,
    make_error_scorer,
    make_rule_scorer,
    relative_bochner_error,
    relative_l2_error,
    surrogate_error,
)
from ._rules import Rule, sobol_rule, sparse_grid_rule

__all__ = [
    "QuadratureWarning",
    "Rule",
    "make_error_scorer",
    "make_rule_scorer",
    "relative_bochner_error",
    "relative_l2_error",
    "sobol_rule",
    "sparse_grid_rule",
    "surrogate_error",
]
