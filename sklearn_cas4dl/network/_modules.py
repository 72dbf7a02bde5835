"""A user's torch module: making it, checking it, and finding its dictionary."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

TRIAL_ROWS = 5


def instantiate(kind: Any, settings: dict[str, Any]) -> Any:
    """Call a class or a factory. An instance is copied, or made anew if it has settings."""
    if not isinstance(kind, nn.Module):
        return kind(**settings)
    return type(kind)(**settings) if settings else deepcopy(kind)


def dtype_of(module: nn.Module) -> torch.dtype:
    tensors = chain(module.parameters(), module.buffers())
    return next((t.dtype for t in tensors if t.is_floating_point()), torch.get_default_dtype())


def device_of(module: nn.Module) -> torch.device:
    return next(chain(module.parameters(), module.buffers())).device


def trial_points(module: nn.Module, n_features: int) -> Tensor:
    """Make a few distinct rows in [-1, 1] for a module to be tried on."""
    numbers = torch.arange(TRIAL_ROWS * n_features, dtype=torch.float64, device="cpu").sin()
    return numbers.reshape(TRIAL_ROWS, n_features).to(device_of(module), dtype_of(module))


def prediction_of(answer: Any) -> Tensor:
    """A module may return several tensors. As in skorch, the first is its prediction."""
    return answer[0] if isinstance(answer, tuple) else answer


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Switch dropout off, have norm layers use their running statistics, and keep no graph."""
    was_training = module.training
    try:
        module.eval()
        with torch.no_grad():
            yield
    finally:
        module.train(was_training)


def make_module(kind: Any, settings: dict[str, Any], n_features: int) -> nn.Module:
    """Make a module on the CPU, and refuse one that is no function of a row of the inputs."""
    try:
        module = instantiate(kind, settings)
    except TypeError as error:
        raise ValueError(
            f"The module could not be made: {error}. Give its arguments as module__name=value."
        ) from error
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must give a torch.nn.Module; got {module!r:.80}.")
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise ValueError("The module has no parameters to train.")
    _register_loose_tensors(module)
    check_module(module.cpu(), trial_points(module, n_features))
    return module


def _register_loose_tensors(module: nn.Module) -> None:
    """Make a tensor such as ``self.B = torch.randn(...)`` follow the module's dtype and device."""
    for part in module.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, Tensor) and value.grad_fn is None:
                delattr(part, name)
                part.register_buffer(name, value, persistent=False)


def check_module(module: nn.Module, X: Tensor) -> None:
    try:
        with evaluating(module):
            together = prediction_of(module(X)).reshape(len(X), -1)
            apart = prediction_of(module(X[:2])).reshape(2, -1)
    except Exception as error:  # the user's code may fail in any way
        raise ValueError(
            f"The module fails on a batch of shape {tuple(X.shape)}: {error!r:.300}. It must take "
            f"a row a point with {X.shape[1]} features, where each level of a category is one."
        ) from error
    tolerance = 1e-3 * together.abs().max()
    if apart.shape[1] != together.shape[1] or ((apart - together[:2]).abs() > tolerance).any():
        raise ValueError(
            "In eval mode, the module's prediction for a row is random or depends on the other "
            "rows. Give functional dropout training=self.training, and let batch norms keep "
            "their running statistics."
        )


def converted(module: nn.Module, dtype: torch.dtype, n_features: int) -> nn.Module:
    """Copy a module into this precision, or into its own if ``forward`` insists on that."""
    copy = deepcopy(module).to(dtype)
    try:
        with evaluating(copy):
            copy(trial_points(copy, n_features))
    except RuntimeError:
        return deepcopy(module)
    return copy


def trace(
    module: nn.Module, X: Tensor, layers: list[nn.Module], **arguments: Any
) -> list[tuple[Any, Any, Any]]:
    """Run a module, and list each call of these layers as (layer, its input, its output)."""
    calls: list[tuple[Any, Any, Any]] = []

    def note(layer: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        # An activation that works in place would overwrite the output.
        output = prediction_of(output)
        kept = output.clone() if isinstance(output, Tensor) else output
        calls.append((layer, inputs[0] if inputs else X, kept))

    with ExitStack() as hooks, evaluating(module):
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note))
        module(X, **arguments)
    return calls


def linear_layers(module: nn.Module) -> list[nn.Module]:
    return [part for part in module.modules() if isinstance(part, nn.Linear)]


def dictionary_of(module: nn.Module, X: Tensor, layer_name: str | None, **arguments: Any) -> Tensor:
    """Return the named layer's output, or else the input of the last Linear that runs.

    If the named layer is that Linear, its input is taken too: its output is just the prediction.
    Where no Linear runs, the last layer with parameters stands in, beside a constant.
    """
    layers = dict(module.named_modules())
    if layer_name is not None and layer_name not in layers:
        raise ValueError(
            f"dictionary_layer={layer_name!r} is not in the module, whose layers are "
            f"{list(filter(None, layers))!r:.400}."
        )
    named = None if layer_name is None else layers[layer_name]
    weighted = [part for part in layers.values() if list(part.parameters(recurse=False))]
    watched = weighted if named is None or named in weighted else [*weighted, named]
    calls = trace(module, X, watched, **arguments)[::-1]
    last_linear = next((layer for layer, _, _ in calls if isinstance(layer, nn.Linear)), None)

    if named is None and last_linear is None:
        inputs = calls[0][1] if calls else X
        return torch.cat([inputs.reshape(len(X), -1), torch.ones_like(X[:, :1])], dim=1)
    wanted = last_linear if named is None else named
    for layer, inputs, output in calls:
        if layer is wanted:
            return (inputs if layer is last_linear else output).reshape(len(X), -1)
    raise ValueError(
        f"The module's forward never calls the layer {layer_name!r}. Set dictionary_layer to the "
        "name of the layer whose output the prediction is made from."
    )


def row_losses(criterion: Callable[..., Tensor], y_pred: Tensor, y_true: Tensor) -> Tensor:
    """Apply a criterion to each row as a batch of its own, so that the rows can be weighted."""
    if getattr(criterion, "reduction", None) == "none":
        return criterion(y_pred, y_true).reshape(len(y_pred), -1).mean(1)
    return torch.vmap(lambda p, t: criterion(p[None], t[None]).mean())(y_pred, y_true)
