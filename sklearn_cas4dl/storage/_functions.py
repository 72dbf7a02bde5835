"""The code that a file may refer to by name, and what stands in for all other code."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, NoReturn

import numpy as np

LIBRARIES = ("numpy", "scipy.special", "torch.nn", "torch.optim")  # all ufuncs may be named
# Not all of NumPy: np.load and np.save, for one, touch files.
OTHER_FUNCTIONS = {
    "numpy": {
        *("array", "asarray", "atleast_2d", "copy", "ravel", "reshape", "squeeze", "take"),
        *("around", "clip", "imag", "nan_to_num", "real", "round", "sinc", "sort"),
        *("cumprod", "cumsum", "diff", "max", "mean", "median", "min", "prod", "std", "sum"),
    },
    "torch.nn": {"HuberLoss", "L1Loss", "MSELoss", "SmoothL1Loss"},
    "torch.optim": {
        *("Adadelta", "Adagrad", "Adam", "Adamax", "AdamW", "ASGD", "LBFGS", "NAdam", "RAdam"),
        *("RMSprop", "Rprop", "SGD"),
    },
}
BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
ROUTED = (  # the methods that may have metadata requests
    *("fit", "partial_fit", "predict", "predict_proba", "predict_log_proba", "decision_function"),
    *("score", "split", "transform", "inverse_transform"),
)
PLAIN_KINDS = "biufU"
BASELINES = ("baseline", "trained_baseline")  # what `load` puts its own ``baseline`` in place of


def find_function(library: str, name: str) -> Any:
    if library in LIBRARIES:
        function = vars(import_module(library)).get(name)
        if isinstance(function, np.ufunc) or name in OTHER_FUNCTIONS.get(library, ()):
            return function
    return None


def name_function(function: Any) -> list[str] | None:
    name = str(getattr(function, "__name__", ""))
    return next(([at, name] for at in LIBRARIES if find_function(at, name) is function), None)


@dataclass(frozen=True)
class LeftOut:
    """Takes the place of code without which a model would silently be another model."""

    name: str

    @property
    def advice(self) -> str:
        if self.name in BASELINES:
            return "pass the same one again, as load(path, baseline=...)"
        return "set it again after loading"

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"This model's {self.name} is code and was not saved; {self.advice}.")

    def __repr__(self) -> str:
        return f"<{self.name}: code that was not saved; {self.advice}>"
