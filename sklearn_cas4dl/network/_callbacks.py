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


def first_of(callbacks: Any, kinds: Any) -> str | None:
    """Name the first callback that is of one of these kinds, given as an instance or a class."""
    classes = [each if isinstance(each, type) else type(each) for each in listed(callbacks)]
    return next((cls.__name__ for cls in classes if issubclass(cls, kinds)), None)


def watches_validation(callback: Any) -> bool:
    if isinstance(callback, BatchScoring | EpochScoring):
        return not callback.on_train
    monitor = getattr(callback, "monitor", None)
    if isinstance(callback, LRScheduler) and "Plateau" not in str(callback.policy):
        return False
    return isinstance(monitor, str) and monitor.startswith("valid_")


def check_callbacks(callbacks: Any) -> None:
    """Refuse those that could do nothing in a `DNNRegressor`."""
    for callback in filter(watches_validation, listed(callbacks)):
        raise ValueError(
            f"{type(callback).__name__} watches validation rows, but DNNRegressor trains on every "
            "row. Give it monitor='train_loss' (or 'train_loss_best'), or on_train=True."
        )
    if first_of(callbacks, InputShapeSetter):
        raise ValueError(
            "InputShapeSetter cannot remake a DNNRegressor's module. Give the size as a module__ "
            "setting, or start the module with torch.nn.LazyLinear."
        )


def has_stopped_early(net: Any) -> bool:
    """Tell `EarlyStopping` from Ctrl-C, as both raise KeyboardInterrupt."""
    stoppers = [callback for _, callback in net.callbacks_ if isinstance(callback, EarlyStopping)]
    return any(stopper.misses_ >= stopper.patience for stopper in stoppers)
