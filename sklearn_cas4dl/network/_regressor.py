"""DNNRegressor: one MLP as a scikit-learn estimator."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import PieceRegressor
from .._core.devices import as_tensor, evaluate, resolve_device
from .._core.rows import in_chunks
from .._core.typing import Array, Posterior, Seed
from .._core.validation import check_count, check_option, check_positive, check_weights, draw_seed
from ..gp import Derivatives, GradientPosterior, SumPosterior, screen_gradients
from ..surrogate import INPUT_STD, Chain, Piece, Scaling, numeric_columns, one_hot
from ..tables import Outputs
from ._layers import (
    ACTIVATIONS,
    as_piece,
    forward,
    hidden_values,
    layer_shapes,
    random_layers,
    rescale_layers,
)
from ._linearized import Linearized
from ._net import AdamNet, Rows
from ._slopes import Measurements
from ._solvers import (
    DTYPES,
    SOLVERS,
    Blueprint,
    convert_leaves,
    default_epochs,
    dtype_name,
    plan,
)

MOST_DERIVATIVES = 1500  # for Gauss-Newton, unless there are more values than that
MOST_CHECKED = 8  # outputs whose gradients are compared with their values


class DNNRegressor(PieceRegressor):
    """A multilayer perceptron with a weighted loss, trained through skorch.

    One network can overfit rough or noisy data; `CommitteeRegressor` is the safer learner.

    Parameters
    ----------
    hidden_layer_sizes : int or sequence of int, default=(24, 24, 24)
        Units in each hidden layer.
    activation : {"tanh", "silu", "gelu", "elu", "relu"}, default="tanh"
        The hidden layers' activation.
    solver : {"auto", "gauss-newton", "adam", "lbfgs"}, default="auto"
        Gauss-Newton tunes a prior for each input and the noise level by the evidence, and is by
        far the most accurate. ``"auto"`` takes it while a step costs under 3e10 operations, then
        L-BFGS, then Adam on mini-batches.
    max_iter : int, optional
        The most epochs in one fit: 300 for Gauss-Newton (a step each) and L-BFGS (20 iterations
        each); for Adam 5,000, or about 20,000 mini-batches.
    tol : float, default=0.01
        Gauss-Newton stops when the log evidence a row gains less than this in 15 steps, and
        L-BFGS when the loss falls by less than this share in 10 epochs. Adam ignores it.
    initial_noise : float, default=1e-3
        Gauss-Newton's first guess at the noise, as a share of the output's variance. Raise it
        towards 0.3 for very noisy data.
    learning_rate, final_learning_rate : float, default=1e-3 and 1e-5
        Adam's rate falls exponentially from the first to the second.
    decay_epochs : int, optional
        Epochs over which it falls, counted across warm starts. By default each fit runs the whole
        decay.
    batch_size : int, optional
        Rows in each of Adam's mini-batches; all of them by default.
    init_std : float, optional
        Draw all first weights and biases with this standard deviation, not by fan-in.
    output_bias : bool, default=True
        Whether the last layer has biases.
    scale : bool, default=True
        Standardise inputs and outputs, in float64 and by their weights.
    callbacks : list of skorch callbacks, optional
        No rows are held out, so they should watch ``"train_loss"``.
    device : str, default="auto"
        A torch device; ``"auto"`` takes CUDA where there is one.
    dtype : {"float64", "float32"}, default="float64"
        Precision of the weights. Gauss-Newton steps and predictions are always in float64.
    warm_start : bool, default=False
        Continue from the fitted weights and the solver's state.
    random_state : int, Generator or RandomState, optional
        Seeds the first weights and the mini-batches.

    Attributes
    ----------
    net_ : skorch.NeuralNet
        The net, which works in scaled units.
    solver_, device_ : str
        The solver and device in use.
    n_iter_ : int
        Epochs run in the last fit.
    loss_ : float
        Weighted mean squared error on the training rows, in scaled units.
    n_features_in_ : int
        Number of inputs.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import DNNRegressor
    >>> X = np.linspace(-1, 1, 30)[:, None]
    >>> model = DNNRegressor(random_state=0).fit(X, np.exp(X[:, 0]))
    >>> model.predict([[0.5]]).round(4)
    array([1.6487])
    """

    def __init__(
        self,
        hidden_layer_sizes: int | Sequence[int] = (24, 24, 24),
        *,
        activation: str = "tanh",
        solver: str = "auto",
        max_iter: int | None = None,
        tol: float = 0.01,
        initial_noise: float = 1e-3,
        learning_rate: float = 1e-3,
        final_learning_rate: float = 1e-5,
        decay_epochs: int | None = None,
        batch_size: int | None = None,
        init_std: float | None = None,
        output_bias: bool = True,
        scale: bool = True,
        callbacks: list[Any] | None = None,
        device: str = "auto",
        dtype: Any = "float64",
        warm_start: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.activation = activation
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.initial_noise = initial_noise
        self.learning_rate = learning_rate
        self.final_learning_rate = final_learning_rate
        self.decay_epochs = decay_epochs
        self.batch_size = batch_size
        self.init_std = init_std
        self.output_bias = output_bias
        self.scale = scale
        self.callbacks = callbacks
        self.device = device
        self.dtype = dtype
        self.warm_start = warm_start
        self.random_state = random_state

    def prepare(
        self, pool: ArrayLike, sample_weight: ArrayLike | None = None, n_samples: int = 1
    ) -> Self:
        """Check the settings for ``n_samples`` rows, and draw an untrained network.

        `CAS4DLRegressor` calls this before it spends a run; `dictionary` then works.
        """
        points = self._take_inputs(pool, reset=True)
        self._one_hot = one_hot(self._columns)
        points = self._one_hot(points)
        sizes = self._check_settings(points.shape[1], 1)
        solver, _ = plan(self.solver, self.batch_size, n_samples, sizes)
        self._seed = draw_seed(self.random_state)
        self._x_scaling = self._scaling(
            points, check_weights(sample_weight, len(points)), INPUT_STD
        )
        self._build(self._first_layers(sizes), solver)
        self.__dict__.pop("_training_set", None)
        return self

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, dy: Any = None
    ) -> Self:
        """Train the network.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Inputs.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            Outputs.
        sample_weight : array-like of shape (n_points,), optional
            A weight of k counts as k copies of the row.
        dy : array-like of shape (n_points, ..., n_features), DataFrame or dict, optional
            The outputs' gradients, in the units of ``X`` and ``y``; NaN is unknown. Those that
            the values contradict draw a warning, and get no weight. Gauss-Newton learns their
            noise; the other solvers weigh their relative error like that of the values.

        Returns
        -------
        self
        """
        warm = self.warm_start and self.__sklearn_is_fitted__()
        points, values, weights, outputs, dY = self._read_training_set(
            X, y, sample_weight, not warm, dy
        )
        expansion = one_hot(self._columns)
        sample, points = points, expansion(points)
        warm = warm and points.shape[1] == len(self._x_scaling.center)  # else a level is new
        sizes = self._check_settings(points.shape[1], values.shape[1])
        gradients = None if dY is None else self._trusted(points, values, dY, outputs)
        n_passes = 1 if gradients is None else 1 + sizes[0]
        solver, batch_size = plan(self.solver, self.batch_size, len(points), sizes, n_passes)
        scalings = self._scaling(points, weights, INPUT_STD), self._scaling(values, weights, 1.0)
        if warm:
            self._resume(sizes, solver, scalings)
        else:
            if not (self.warm_start and hasattr(self, "_seed")):
                self._seed = draw_seed(self.random_state)
            self._build(self._first_layers(sizes), solver)
        self._one_hot, (self._x_scaling, self._y_scaling) = expansion, scalings
        self._training_set = points, values, weights
        self.__dict__.pop("_gradients", None)
        if gradients is not None:
            self._gradients = gradients
        try:
            self._train(batch_size)
        finally:
            self._publish(sample, outputs)
        self._get_ready()
        return self

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the penultimate layer, as an array of shape (n_points, width) in ``dtype``."""
        if not hasattr(self, "net_"):
            check_is_fitted(self)
        points = self._scaled(self._encode(X))
        layers = [layer.double() for layer in self.net_.module_.get_layers()]
        activation, dtype = self._blueprint.activation, DTYPES[self._blueprint.dtype]
        return evaluate(
            lambda x: hidden_values(layers, activation, x).to(dtype), points, self.device_
        )

    def posterior(self) -> Posterior:
        """Return the linearised network's uncertainty, summed over its first eight outputs."""
        check_is_fitted(self)
        model, spread = self._linearized, self._y_scaling.spread
        shares = spread**2 if len(spread) == 1 else np.ones(min(len(spread), 8))
        terms = [(share, model.posterior(output)) for output, share in enumerate(shares)]
        posterior = SumPosterior(terms, lambda X: self._scaled(self._as_encoded(X)))
        if (seen := next(filter(None, self._derivatives()), None)) is None:
            return posterior
        numbers = numeric_columns(self._columns)
        axes = seen.leading_directions(len(numbers), len(np.unique(seen.axes))).T
        steps = np.zeros((len(axes), self.n_features_in_))
        steps[:, numbers] = axes * self._x_scaling.spread[: len(numbers)]
        return GradientPosterior(posterior, self._as_encoded, lambda X: np.array([steps] * len(X)))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Approximate the leave-one-out residuals, and their variances, without refitting.

        Rows are the distinct training rows in sorted order. The figures are optimistic, since the
        network's features have seen every row.
        """
        check_is_fitted(self)
        residuals, variances = self._left_out
        return residuals * self._y_scaling.spread, variances * self._y_scaling.spread**2

    def _trusted(self, points: Array, values: Array, dY: Array, outputs: Outputs) -> Array | None:
        """Return the gradients by the one-hot inputs, but for those that the values contradict."""
        numbers, scaling = numeric_columns(self._columns), Scaling.of(points, None, INPUT_STD)
        gradients = np.full((*values.shape, points.shape[1]), np.nan)
        gradients[:, :, : len(numbers)] = dY[:, :, numbers]
        gradients[:, :, scaling.spread == 0] = gradients[:, np.ptp(values, axis=0) == 0] = np.nan
        names = self._columns.names or [f"x{j}" for j in range(self.n_features_in_)]
        X, names, complaints = scaling.apply(points), [names[j] for j in numbers], []
        # Among many outputs, each that is checked stands for its neighbours.
        for group in np.array_split(range(outputs.size), min(outputs.size, MOST_CHECKED)):
            k = group[values[:, group].std(0).argmax()]
            slopes = gradients[:, k] * scaling.spread
            distrusted, own = screen_gradients(X, values[:, k], slopes, outputs.labels[k], names)
            gradients[:, group] = np.where(distrusted[:, None], np.nan, gradients[:, group])
            complaints += own
        if complaints:
            warnings.warn(" ".join(complaints), UserWarning, stacklevel=3)
        return gradients if np.isfinite(gradients).any() else None

    def _slopes(self) -> Array:
        """Return the gradients in scaled units."""
        return self._gradients * self._y_scaling.factor[:, None] * self._x_scaling.spread

    def _derivatives(self) -> list[Derivatives | None]:
        """List each output's."""
        if not hasattr(self, "_gradients"):
            return []
        return [Derivatives.of(own[:, None]) for own in self._slopes().swapaxes(0, 1)]

    def _measurements(self) -> Measurements | None:
        """List the values, and as many derivatives as Gauss-Newton steps can afford."""
        if self.solver_ != "gauss-newton" or not (lists := self._derivatives()):
            return None
        _, Y, weights = self._training_set
        most = max(MOST_DERIVATIVES, Y.size) // len(lists)
        thinned = [seen and seen.thinned(most) for seen in lists]
        return Measurements.of(self._y_scaling.apply(Y), weights, thinned)

    def _scaled(self, points: Array) -> Array:
        return self._x_scaling.apply(self._one_hot(points))

    @cached_property
    def _linearized(self) -> Linearized:
        (X, _, weights), solver = self._training_set, self.net_.optimizer_
        noise, priors = self.loss_ + 1e-30, None
        if self.solver_ == "gauss-newton":
            noise, priors = solver.noise, solver.variances.cpu().numpy()
        X, activation = self._x_scaling.apply(X), self._blueprint.activation
        slopes = self._measurements(), getattr(solver, "slope_weight", 1.0)
        return Linearized(self._layers(), activation, X, weights, noise, priors, *slopes)

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        return self._linearized.leave_one_out(self._y_scaling.apply(self._training_set[1]))

    @cached_property
    def _piece(self) -> Piece:
        activation = self._blueprint.activation
        network = as_piece(self._layers(), activation, self._x_scaling, self._y_scaling)
        return Chain([self._one_hot, network])

    def _mean_and_std(self, points: Array) -> tuple[Array, Array]:
        model, (residuals, expected) = self._linearized, self._left_out
        variances = model.variances_at(self._scaled(points)) + model.base.noise
        std = np.sqrt(variances * np.mean(residuals**2 / expected, 0)) * self._y_scaling.spread
        return self._mean(points), std

    def _check_settings(self, n_features: int, n_outputs: int) -> list[int]:
        """Return the size of every layer, the inputs first."""
        hidden: Any = self.hidden_layer_sizes
        hidden = list(hidden) if np.iterable(hidden) else [hidden]
        if not hidden or not all(isinstance(size, Integral) and int(size) > 0 for size in hidden):
            raise ValueError(
                "hidden_layer_sizes must be one or more positive integers, such as (32, 32); "
                f"got {self.hidden_layer_sizes!r}."
            )
        check_option(self.activation, "activation", ACTIVATIONS)
        check_option(self.solver, "solver", SOLVERS)
        for name in ("max_iter", "decay_epochs", "batch_size"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        check_positive(self.tol, "tol", or_zero=True)
        for name in ("initial_noise", "learning_rate", "final_learning_rate"):
            check_positive(getattr(self, name), name)
        if self.init_std is not None:
            check_positive(self.init_std, "init_std")
        return [n_features, *map(int, hidden), n_outputs]

    def _scaling(self, X: Array, weights: Array, std: float) -> Scaling:
        return Scaling.of(X, weights, std) if self.scale else Scaling.identity(X.shape[1])

    def _first_layers(self, sizes: list[int]) -> list[Array]:
        rng = np.random.default_rng(self._seed)
        return random_layers(sizes, self.output_bias, self.init_std, rng)

    def _layers(self) -> list[Array]:
        return [layer.double().cpu().numpy() for layer in self.net_.module_.get_layers()]

    def _build(self, layers: list[Array], solver: str) -> None:
        blueprint = Blueprint(
            solver,
            self.activation,
            bool(self.output_bias),
            dtype_name(self.dtype),
            self.learning_rate,
            self.tol,
            self.initial_noise,
        )
        device = resolve_device(self.device)
        self.net_ = blueprint.build(layers, device, self.callbacks)
        self._blueprint, self.solver_, self.device_ = blueprint, solver, device

    def _resume(self, sizes: list[int], solver: str, scalings: tuple[Scaling, Scaling]) -> None:
        layers, previous, same_solver = self._layers(), self.net_, solver == self.solver_
        if [layer.shape for layer in layers] != layer_shapes(sizes, self.output_bias):
            raise ValueError(
                "The layer sizes or the number of outputs differ from the fitted network's. "
                "Set warm_start=False to start again."
            )
        self._build(rescale_layers(layers, (self._x_scaling, self._y_scaling), scalings), solver)
        self.net_.history = previous.history
        if same_solver and solver != "lbfgs":  # curvature pairs do not hold for new rows
            self.net_.optimizer_.load_state_dict(previous.optimizer_.state_dict())

    def _train(self, batch_size: int | None) -> None:
        X, Y, weights = self._training_set
        net, X, Y = self.net_, self._x_scaling.apply(X), self._y_scaling.apply(Y)
        epochs = self.max_iter or default_epochs(self.solver_, batch_size, len(X))
        if isinstance(net, AdamNet):
            net.final_lr = self.final_learning_rate
            net.decay = (net.final_lr / self.learning_rate) ** (1 / (self.decay_epochs or epochs))
            if self.decay_epochs is None:
                net.optimizer_.param_groups[0]["lr"] = self.learning_rate
        dtype = DTYPES["float64" if self.solver_ == "gauss-newton" else self._blueprint.dtype]
        inputs, targets, scales = (as_tensor(a, self.device_).to(dtype) for a in (X, Y, weights))
        rows = Rows(inputs, targets, scales, batch_size, self._seed + len(net.history))
        if (measurements := self._measurements()) is not None:
            rows.measurements = measurements.converted(partial(as_tensor, device=self.device_))
        elif hasattr(self, "_gradients"):
            rows.add_slopes(as_tensor(self._slopes(), self.device_).to(dtype))
        with torch.enable_grad():
            self.n_iter_ = net.train(rows, epochs)
        fitted = in_chunks(partial(forward, self._layers(), self._blueprint.activation), X)
        self.loss_ = float(np.mean(weights[:, None] * (fitted - Y) ** 2))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_training_set")

    def __getstate__(self) -> dict[str, Any]:
        """Store the net as plain arrays, so that it loads on any device."""
        state = dict(super().__getstate__())
        if "net_" in state:
            solver = {} if self.solver_ == "lbfgs" else self.net_.optimizer_.state_dict()
            state["net_"] = {
                "layers": self._layers(),
                "solver": convert_leaves(solver, torch.Tensor, lambda t: t.cpu().numpy()),
                "losses": np.array(
                    [epoch.get("train_loss", np.nan) for epoch in self.net_.history]
                ),
            }
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "net_" not in state:
            return
        stored = state["net_"]
        self.net_ = self._blueprint.build(stored["layers"], self.device_, self.callbacks)
        if stored["solver"]:
            solver = convert_leaves(stored["solver"], np.ndarray, torch.tensor)
            self.net_.optimizer_.load_state_dict(solver)
        for epoch, loss in enumerate(stored["losses"].tolist(), start=1):
            self.net_.history.append({"batches": [], "epoch": epoch, "train_loss": loss})
