"""A user's torch module: making it, checking it, and finding its dictionary."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# A module is tried on this many rows before it is trained.
TRIAL_ROWS = 5
# Its prediction for a row may differ between two batches by this share of its largest one.
BATCH_TOLERANCE = 1e-3


class LayerCall(NamedTuple):
    """One call of a layer during a module's forward pass."""

    layer: Any
    inputs: Any
    output: Any


def instantiate(kind: Any, settings: dict[str, Any]) -> Any:
    """Call a class or a factory. An instance is copied, or made anew if it has settings."""
    if not isinstance(kind, nn.Module):
        return kind(**settings)
    if settings:
        return type(kind)(**settings)
    return deepcopy(kind)


def dtype_of(module: nn.Module) -> torch.dtype:
    for tensor in chain(module.parameters(), module.buffers()):
        if tensor.is_floating_point():
            return tensor.dtype
    return torch.get_default_dtype()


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
    """Refuse a module that fails on ``X``, or whose answer for a row depends on the batch."""
    try:
        with evaluating(module):
            together = prediction_of(module(X)).reshape(len(X), -1)
            apart = prediction_of(module(X[:2])).reshape(2, -1)
    except Exception as error:  # the user's code may fail in any way
        raise ValueError(
            f"The module fails on a batch of shape {tuple(X.shape)}: {error!r:.300}. It must take "
            f"a row a point with {X.shape[1]} features, where each level of a category is one."
        ) from error
    tolerance = BATCH_TOLERANCE * together.abs().max()
    has_same_width = apart.shape[1] == together.shape[1]
    if not has_same_width or ((apart - together[:2]).abs() > tolerance).any():
        raise ValueError(
            "In eval mode, the module's prediction for a row is random or depends on the other "
            "rows. Give functional dropout training=self.training, and let batch norms keep "
            "their running statistics."
        )


def convert_module(module: nn.Module, dtype: torch.dtype, n_features: int) -> nn.Module:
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
) -> list[LayerCall]:
    """Run a module, and list the calls of these layers in their order."""
    calls = []

    def note(layer: nn.Module, inputs: tuple[Any, ...], answer: Any) -> None:
        output = prediction_of(answer)
        if isinstance(output, Tensor):
            # An activation that works in place would overwrite the output.
            output = output.clone()
        calls.append(LayerCall(layer, inputs[0] if inputs else X, output))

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
    watched = [part for part in module.modules() if list(part.parameters(recurse=False))]
    named = None
    if layer_name is not None:
        named = _find_layer(module, layer_name)
        if named not in watched:
            watched.append(named)

    calls = trace(module, X, watched, **arguments)
    linear_calls = [call for call in calls if isinstance(call.layer, nn.Linear)]
    if linear_calls and (named is None or named is linear_calls[-1].layer):
        return linear_calls[-1].inputs.reshape(len(X), -1)
    if named is None:
        inputs = calls[-1].inputs if calls else X
        constant = torch.ones_like(X[:, :1])
        return torch.cat([inputs.reshape(len(X), -1), constant], dim=1)
    for call in reversed(calls):
        if call.layer is named:
            return call.output.reshape(len(X), -1)
    raise ValueError(
        f"The module's forward never calls the layer {layer_name!r}. Set dictionary_layer to the "
        "name of the layer whose output the prediction is made from."
    )


def _find_layer(module: nn.Module, name: str) -> nn.Module:
    layers = dict(module.named_modules())
    if name not in layers:
        raise ValueError(
            f"dictionary_layer={name!r} is not in the module, whose layers are "
            f"{list(filter(None, layers))!r:.400}."
        )
    return layers[name]


def row_losses(criterion: Callable[..., Tensor], y_pred: Tensor, y_true: Tensor) -> Tensor:
    """Apply a criterion to each row as a batch of its own, so that the rows can be weighted."""
    if getattr(criterion, "reduction", None) == "none":
        return criterion(y_pred, y_true).reshape(len(y_pred), -1).mean(1)

    def loss_of_row(predicted: Tensor, true: Tensor) -> Tensor:
        return criterion(predicted[None], true[None]).mean()

    return torch.vmap(loss_of_row)(y_pred, y_true)
