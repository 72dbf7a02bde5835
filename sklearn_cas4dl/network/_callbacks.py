"""What skorch's stock callbacks need of a net."""

from typing import Any

from skorch.callbacks import (
    BatchScoring,
    EarlyStopping,
    EpochScoring,
    GradientNormClipping,
    InputShapeSetter,
    LoadInitState,
    LRScheduler,
    ParamMapper,
)

# These act on gradients, a learning rate or the weights between steps. Gauss-Newton has neither
# of the first two, and like L-BFGS it carries the weights in a state of its own.
NEED_ADAM = (GradientNormClipping, LoadInitState, LRScheduler, ParamMapper)


def listed(callbacks: Any) -> list[Any]:
    """Return the callbacks without the names that they may come with."""
    if callbacks is None or callbacks == "disable":
        return []
    if not isinstance(callbacks, list | tuple):
        raise ValueError(f"callbacks must be a list of skorch callbacks; got {callbacks!r:.80}.")
    return [entry[1] if isinstance(entry, tuple | list) else entry for entry in callbacks]


def name_first_of(callbacks: Any, kinds: Any) -> str | None:
    """Name the first callback that is of one of these kinds, given as an instance or a class."""
    for callback in listed(callbacks):
        kind = callback if isinstance(callback, type) else type(callback)
        if issubclass(kind, kinds):
            return kind.__name__
    return None


def watches_validation(callback: Any) -> bool:
    """Say whether a callback needs scores on held-out rows."""
    if isinstance(callback, BatchScoring | EpochScoring):
        return not callback.on_train
    if isinstance(callback, LRScheduler) and "Plateau" not in str(callback.policy):
        # Every scheduler has a monitor, but only ReduceLROnPlateau reads it.
        return False
    monitor = getattr(callback, "monitor", None)
    return isinstance(monitor, str) and monitor.startswith("valid_")


def check_callbacks(callbacks: Any) -> None:
    """Refuse those that could do nothing in a `DNNRegressor`."""
    for callback in listed(callbacks):
        if watches_validation(callback):
            raise ValueError(
                f"{type(callback).__name__} watches validation rows, but DNNRegressor trains on "
                "every row. Give it monitor='train_loss' (or 'train_loss_best'), or on_train=True."
            )
    if name_first_of(callbacks, InputShapeSetter):
        raise ValueError(
            "InputShapeSetter cannot remake a DNNRegressor's module. Give the size as a module__ "
            "setting, or start the module with torch.nn.LazyLinear."
        )


def has_stopped_early(net: Any) -> bool:
    """Tell `EarlyStopping` from Ctrl-C, as both raise KeyboardInterrupt."""
    stoppers = [callback for _, callback in net.callbacks_ if isinstance(callback, EarlyStopping)]
    return any(stopper.misses_ >= stopper.patience for stopper in stoppers)
