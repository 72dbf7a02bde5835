"""Where torch runs."""

from typing import Any

import numpy as np
import torch

from .rows import in_chunks
from .typing import Array


def resolve_device(device: str | torch.device) -> str:
    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device={device!r} is not available, or has no float64. Use 'auto' or 'cpu'."
        ) from error
    return str(device)


def as_tensor(array: Array | float, device: str | torch.device = "cpu") -> torch.Tensor:
    """Copy to a float64 tensor; sharing memory would warn on read-only arrays."""
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(device)


def evaluate(module: Any, X: Array, device: str) -> Array:
    """Apply a function of float64 tensors to an array of any length."""
    with torch.no_grad():
        return in_chunks(lambda rows: module(as_tensor(rows, device)).cpu().numpy(), X)
