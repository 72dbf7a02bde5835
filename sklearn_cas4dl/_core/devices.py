"""Where torch runs, and the random numbers that it draws there."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from .rows import in_chunks
from .typing import Array
from .validation import warn_user


def resolve_device(device: str | torch.device) -> str:
    """Name a device that has been seen to work. "auto" is CUDA if that works, and else the CPU."""
    if device != "auto":
        if (fault := _fault_of(device)) is not None:
            raise ValueError(
                f"device={device!r} is not available, or has no float64. Use 'auto' or 'cpu'."
            ) from fault
        return str(device)
    if not torch.cuda.is_available():
        return "cpu"
    # That call only counts cards. The installed torch may have no kernels for them.
    if (fault := _fault_of("cuda")) is not None:
        warn_user(f"torch sees a GPU but cannot use it, so the CPU is used: {fault!s:.200}")
        return "cpu"
    return "cuda"


def _fault_of(device: str | torch.device) -> Exception | None:
    """Try the kinds of operation that training needs."""
    try:
        matrix = torch.ones((1, 1), dtype=torch.float64, device=device).tanh()
        (matrix @ matrix).cpu()
    except Exception as error:  # each backend fails in a way of its own
        return error
    return None


@contextmanager
def seeded_torch(seed: int, device: str | torch.device = "cpu") -> Iterator[None]:
    """Seed what a user's module draws, and put torch's generators back afterwards.

    Layers take their first weights and their dropout masks from the global generators.
    """
    place = torch.device(device)
    cards = [place] if place.type == "cuda" else []
    with torch.random.fork_rng(cards, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for card in cards:
            with torch.cuda.device(card):
                torch.cuda.manual_seed(seed)
        yield


def as_tensor(array: Array | float, device: str | torch.device = "cpu") -> torch.Tensor:
    """Copy to a float64 tensor; sharing memory would warn on read-only arrays."""
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(device)


def as_array(values: Any) -> Array:
    """Copy an array, or a tensor on any device."""
    return np.array(values if isinstance(values, np.ndarray) else values.detach().cpu().numpy())


def evaluate(module: Any, X: Array, device: str) -> Array:
    """Apply a function of float64 tensors to an array of any length."""
    with torch.no_grad():
        return in_chunks(lambda rows: module(as_tensor(rows, device)).cpu().numpy(), X)
