"""DNNRegressor: one torch network as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import PieceRegressor
from .._core.devices import evaluate, resolve_device
from .._core.rows import among, row_keys
from .._core.typing import Array, Posterior, Seed
from .._core.validation import check_weights, draw_seed, warn_user
from ..gp import GradientPosterior, SumPosterior
from ..surrogate import INPUT_STD, Chain, Piece, Scaling, Surrogate, numeric_columns, one_hot
from . import _held_out as held_out
from ._blueprint import DTYPES, Blueprint
from ._contest import Contest
from ._examples import Examples
from ._gradients import trusted_gradients
from ._layers import as_piece
from ._portable import pack, unpack
from ._settings import check_net, is_setting_of_part, read_settings, settle_solver
from ._solvers import Workload
from ._trained import Start, TrainedNetwork
from ._warm_start import Units, continued_network, steady_units

OF_A_FIT = ("_training_set", "_gradients", "_modes", "_shrinkage", "_batch_scores", "_fold_scores")
MOST_SAMPLED_OUTPUTS = 8  # whose variances tangent sampling adds up


class DNNRegressor(PieceRegressor):
    """A torch network with a weighted loss and error bars, trained through skorch.

    It is a small multilayer perceptron, unless you give a ``module``. See
    :doc:`/user_guide/networks`.

    Parameters
    ----------
    hidden_layer_sizes : int or sequence of int, default=(24, 24, 24)
        Units in each hidden layer of the perceptron.
    module : torch.nn.Module class, factory or instance, optional
        Your own network, from scaled inputs of shape (n, n_features) to scaled outputs. An
        instance is copied. The perceptron's four settings then do not apply.
    dictionary_layer : str, optional
        The name of the module's layer whose output is the dictionary. By default the dictionary
        is the input of the last Linear that runs.
    criterion : torch loss class or instance, optional
        Applied to each row, in scaled units, and then weighted. By default the squared error.
    optimizer : torch optimiser class, optional
        Takes Adam's place, and implies ``solver="adam"``.
    activation : {"auto", "tanh", "silu", "gelu", "elu", "relu"}, default="auto"
        The perceptron's activation. ``"auto"`` is tanh, but Gauss-Newton also tries SiLU.
    solver : {"auto", "gauss-newton", "adam", "lbfgs"}, default="auto"
        Gauss-Newton tunes its priors and the noise level by the evidence, keeps the best of
        several starts, and is by far the most accurate. ``"auto"`` takes it if the other settings
        allow and a step costs under 3e10 operations; then L-BFGS, then Adam on mini-batches.
    max_iter : int, optional
        The most epochs from one start: 300 for Gauss-Newton (a step each) and L-BFGS (20 iterations
        each); for Adam 5,000, or about 20,000 mini-batches.
    tol : float, default=0.01
        Gauss-Newton stops when the log evidence a row gains less than this in 15 steps, and
        L-BFGS when the loss falls by less than this share in 10 epochs. Adam ignores it.
    initial_noise : float, optional
        Gauss-Newton's first guess at the noise, as a share of the output's variance. By default
        each start has another. With this and ``activation`` given, there is one fresh start.
    learning_rate, final_learning_rate : float, default=1e-3 and 1e-5
        Adam's rate falls exponentially from the first to the second.
    decay_epochs : int, optional
        Epochs over which it falls, counted across warm starts. By default each fit runs the whole
        decay.
    batch_size : int, optional
        Rows in each of Adam's mini-batches; all of them by default.
    init_std : float, optional
        Draw the perceptron's first weights and biases with this standard deviation, not by fan-in.
    output_bias : bool, default=True
        Whether the perceptron's last layer has biases.
    scale : bool, default=True
        Standardise inputs and outputs, in float64 and by their weights.
    callbacks : list of skorch callbacks, optional
        No rows are held out, so they must watch ``"train_loss"``. Those that act on gradients,
        the learning rate or the weights imply ``solver="adam"``.
    device : str, default="auto"
        A torch device; ``"auto"`` takes CUDA where there is a card that works.
    dtype : {"float64", "float32"}, default="float64"
        Precision of the weights. Gauss-Newton steps and predictions are always in float64.
    warm_start : bool, default=False
        Continue from the fitted weights and the solver's state. Under Gauss-Newton a fresh
        network takes over if it has the higher evidence.
    random_state : int, Generator or RandomState, optional
        Seeds the first weights, the mini-batches and dropout.
    **settings : dict
        Arguments of the module, criterion or optimizer, such as ``module__width=64``.

    Attributes
    ----------
    net_ : skorch.NeuralNet
        The net, which works in scaled units.
    solver_, device_ : str
        The solver and device in use.
    n_iter_ : int
        Epochs that the kept network ran in the last fit.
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
        module: Any = None,
        dictionary_layer: str | None = None,
        criterion: Any = None,
        optimizer: Any = None,
        activation: str = "auto",
        solver: str = "auto",
        max_iter: int | None = None,
        tol: float = 0.01,
        initial_noise: float | None = None,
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
        **settings: Any,
    ) -> None:
        self.hidden_layer_sizes = hidden_layer_sizes
        self.module = module
        self.dictionary_layer = dictionary_layer
        self.criterion = criterion
        self.optimizer = optimizer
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
        self._settings = settings

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, with settings such as ``module__width`` that have been given."""
        return super().get_params(deep=False) | self._settings

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and any settings of the module, the criterion or the optimizer."""
        settings = {k: v for k, v in params.items() if is_setting_of_part(k) or k in self._settings}
        self._settings = self._settings | settings
        return super().set_params(**{k: v for k, v in params.items() if k not in settings})

    def prepare(
        self, pool: ArrayLike, sample_weight: ArrayLike | None = None, n_samples: int = 1
    ) -> Self:
        """Check the settings for ``n_samples`` rows, and draw an untrained network.

        `CAS4DLRegressor` calls this before it spends a run; `dictionary` then works.
        """
        points = self._take_inputs(pool, reset=True)
        self._one_hot = one_hot(self._columns)
        points = self._one_hot(points)
        n_features = points.shape[1]
        blueprint, work = self._plan((n_samples, n_features, 1))
        self._seed = draw_seed(self.random_state)
        weights = check_weights(sample_weight, len(points))
        self._x_scaling = self._scaling(points, weights, INPUT_STD)
        device = resolve_device(self.device)
        network = blueprint.new_network(n_features, work.n_outputs, self._seed)
        self.net_ = blueprint.new_net(network, device, self.callbacks)
        self._blueprint, self.solver_, self.device_ = blueprint, blueprint.solver, device
        for name in OF_A_FIT:
            self.__dict__.pop(name, None)
        self._clear_cache()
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
        is_warm = self.warm_start and self.__sklearn_is_fitted__()
        encoded, values, weights, outputs, dY = self._read_training_set(
            X, y, sample_weight, not is_warm, dy
        )
        if self.module is not None and isinstance(y, np.ndarray) and y.shape[1:] == (1,):
            message = "A column-vector y was passed when a 1d array was expected. It is learned "
            warn_user(message + "as it is; y.ravel() will do as well.", DataConversionWarning)
        expansion = one_hot(self._columns)
        points = expansion(encoded)
        # A category's new level is a new input of the network.
        is_warm = is_warm and points.shape[1] == len(self._x_scaling.center)
        gradients = None
        if dY is not None:
            gradients = trusted_gradients(points, values, dY, self._columns, outputs)
        shape = len(points), points.shape[1], outputs.size
        blueprint, work = self._plan(shape, has_gradients=gradients is not None)
        self._check_outputs(work, outputs.size, is_warm)
        if not (self.warm_start and hasattr(self, "_seed")):
            self._seed = draw_seed(self.random_state)

        units = Units(self._scaling(points, weights, INPUT_STD), self._scaling(values, weights, 1))
        if is_warm and self.module is not None:
            units = steady_units(self._units, units)
        examples = units.examples(points, values, weights, gradients)
        if blueprint.solver == "gauss-newton" and self.module is None:
            examples = examples.on_leading_modes(blueprint.hidden_sizes[-1])
        warm = self._warm_start(blueprint, examples, units) if is_warm else None
        scores = self._score_new_rows(points, values) if is_warm else values[:0]
        trained = self._train(blueprint, work, examples, warm)
        fold_scores = None
        if held_out.may_be_chance(trained):
            folds = held_out.cross_validate(trained, self._seed)
            trained = replace(trained, shrinkage=held_out.shrinkage(folds, examples))
            fold_scores = folds.scores

        # Training works on copies, so an interrupt before this leaves the last network whole.
        self.net_, self._blueprint = trained.net, trained.blueprint
        self.solver_, self.device_ = blueprint.solver, trained.net.device
        self.n_iter_, self.loss_ = trained.n_epochs, trained.loss
        self._one_hot, self._x_scaling, self._y_scaling = expansion, units.inputs, units.outputs
        self._training_set = points, values, weights
        self._gradients, self._modes = gradients, examples.modes
        self._batch_scores, self._fold_scores = scores, fold_scores
        self._shrinkage = trained.shrinkage
        self._publish(encoded, outputs)
        self._get_ready()
        return self

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the last hidden layer, as an array of shape (n_points, width) in ``dtype``."""
        if not hasattr(self, "net_"):
            check_is_fitted(self)
        points = self._scaled(self._encode(X))
        network, dtype = self.net_.network, DTYPES[self._blueprint.dtype]
        layers = [layer.double() for layer in network.get_layers()]
        architecture = network.architecture()
        # The sampler's tolerance follows the dtype, so it must be the one that was computed in.
        dtype = min(dtype, getattr(architecture, "dtype", dtype), key=lambda kind: kind.itemsize)
        return evaluate(lambda x: architecture.hidden(layers, x).to(dtype), points, self.device_)

    def posterior(self) -> Posterior:
        """Return the linearised network's uncertainty, summed over its first eight outputs."""
        check_is_fitted(self)
        model, spread = self._trained.linearized, self._y_scaling.spread
        n_terms = min(model.n_variances, MOST_SAMPLED_OUTPUTS)
        share = float(spread[0]) ** 2 if len(spread) == 1 else 1.0
        terms = [(share, model.posterior(output)) for output in range(n_terms)]
        posterior = SumPosterior(terms, lambda X: self._scaled(self._as_encoded(X)))
        if (seen := next(filter(None, self._trained.examples.derivatives), None)) is None:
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
        residuals, variances = self._trained.left_out
        return residuals * self._y_scaling.spread, variances * self._y_scaling.spread**2

    def freeze(self) -> Surrogate:
        """Return the fitted function alone, as plain arrays. A ``module`` has no such form.

        Returns
        -------
        Surrogate
            It predicts, differentiates and exports without torch or scikit-learn.
        """
        check_is_fitted(self)
        if self.net_.user_network is not None:
            raise TypeError(
                "A module of your own is code, so it cannot be frozen, or exported to C or an FMU. "
                "Use to_torch(), or fit a DNNRegressor without a module to its predictions."
            )
        return super().freeze()

    # The steps of a fit

    def _plan(
        self, shape: tuple[int, int, int], has_gradients: bool = False
    ) -> tuple[Blueprint, Workload]:
        """Check the settings for data of this shape: (n_points, n_features, n_outputs)."""
        n_passes = 1 + shape[1] if has_gradients else 1
        blueprint, work = settle_solver(read_settings(self), self.callbacks, shape, n_passes)
        if self.criterion or self.optimizer or self._settings:
            check_net(blueprint, blueprint.new_network(shape[1], 1, seed=0), work.n_outputs)
        return blueprint, work

    def _check_outputs(self, work: Workload, n_outputs: int, is_warm: bool) -> None:
        if self.module is not None and work.n_outputs != n_outputs:
            raise ValueError(
                f"The module gives {work.n_outputs} numbers a row, but y has {n_outputs}. Give its "
                f"last layer {n_outputs} outputs."
            )
        if is_warm and n_outputs != self._outputs.size:
            raise ValueError(
                "The number of outputs differs from the fitted network's. Set warm_start=False to "
                "start again."
            )

    def _scaling(self, X: Array, weights: Array, std: float) -> Scaling:
        return Scaling.of(X, weights, std) if self.scale else Scaling.identity(X.shape[1])

    def _train(
        self, blueprint: Blueprint, work: Workload, examples: Examples, warm: Start | None
    ) -> TrainedNetwork:
        device = resolve_device(self.device)
        if blueprint.solver == "gauss-newton":
            n_earlier_points = len(self._training_set[0]) if warm else 0
            contest = Contest(blueprint, self._given_choices(), examples, work, self._seed, device)
            return contest.train(warm, n_earlier_points, self.callbacks)
        if warm is not None:
            return warm.train(examples, device, self.callbacks)
        network = blueprint.new_network(examples.X.shape[1], work.n_outputs, self._seed)
        return Start(blueprint, network, self._seed).train(examples, device, self.callbacks)

    def _given_choices(self) -> dict[str, Any]:
        """Return those settings that differ from start to start unless the user has set them."""
        choices = {"activation": self.activation, "initial_noise": self.initial_noise}
        return {name: value for name, value in choices.items() if value not in ("auto", None)}

    def _warm_start(self, blueprint: Blueprint, examples: Examples, units: Units) -> Start:
        fitted = self._blueprint
        blueprint = replace(
            blueprint, activation=fitted.activation, initial_noise=fitted.initial_noise
        )
        blueprint = replace(blueprint, **self._given_choices())
        network = continued_network(self._trained, self._units, blueprint, examples, units)
        return Start(blueprint, network, self._seed, earlier=self.net_)

    def _score_new_rows(self, points: Array, values: Array) -> Array:
        """Test the fitted network on the rows that it has not seen, before it learns them."""
        keys = row_keys(np.hstack([points, values]))
        old_keys = row_keys(np.hstack(self._training_set[:2]))
        if self._batch_scores is None or not among(old_keys, keys).all():
            return values[:0]  # what it has scored may not hold for these data
        if not len(rows := np.flatnonzero(~among(keys, old_keys))):
            return self._batch_scores
        rows = rows[:: -(-len(rows) // held_out.MOST_TESTS)]
        new = self._units.examples(points[rows], values[rows], np.ones(len(rows)))
        return held_out.with_new_scores(self._batch_scores, held_out.score(self._trained, new))

    # The fitted network

    @property
    def _units(self) -> Units:
        return Units(self._x_scaling, self._y_scaling)

    def _scaled(self, points: Array) -> Array:
        return self._x_scaling.apply(self._one_hot(points))

    @cached_property
    def _trained(self) -> TrainedNetwork:
        examples = self._units.examples(*self._training_set, self._gradients)
        examples = replace(examples, modes=self._modes)
        return TrainedNetwork(self.net_, self._blueprint, examples, shrinkage=self._shrinkage)

    @cached_property
    def _piece(self) -> Piece:
        scalings = self._x_scaling, self._trained.followed_by(self._y_scaling)
        if self.net_.user_network is not None:
            return Chain([self._one_hot, self.net_.user_network.piece(*scalings)])
        *hidden, last = self._trained.layers
        layers = [*hidden, self._trained.examples.to_outputs(last)]
        return Chain([self._one_hot, as_piece(layers, self._blueprint.activation, *scalings)])

    def _mean_and_std(self, points: Array) -> tuple[Array, Array]:
        variances = self._widening() * self._trained.variance(self._scaled(points))
        return self._mean(points), np.sqrt(variances) * self._y_scaling.spread

    def _widening(self) -> Array | float:
        """Cross-validation trains further networks, so it waits until error bars are asked for."""
        scores = self._batch_scores
        if scores is None:  # a file from before version 0.4 keeps the bars that it had
            return 1.0
        if len(scores) < held_out.FEWEST_TESTS:
            if self._fold_scores is None:
                self._fold_scores = held_out.cross_validate(self._trained, self._seed).scores
            scores = np.vstack([scores, self._fold_scores])
        return held_out.widening(scores)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.module is None  # a module has its own number
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_training_set")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "net_" in state:
            state["net_"] = pack(self.net_)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "net_" in state:
            self.net_ = unpack(state["net_"], self._blueprint, self.device_, self.callbacks)
