"""The count of runs up to which the networks stay out of the modes' ensembles."""

from ._training_set import FEW_RUNS

__all__ = ["FEW_RUNS"]
