"""Gaussian processes: kernels, the likelihood and the posterior."""

from ._posterior import (
    FeaturePosterior,
    KernelPosterior,
    ScaledPosterior,
    SumPosterior,
    left_out_by_leverage,
)

__all__ = [
    "FeaturePosterior",
    "KernelPosterior",
    "ScaledPosterior",
    "SumPosterior",
    "left_out_by_leverage",
]
