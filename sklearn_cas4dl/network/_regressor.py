"""DNNRegressor: one torch network as a scikit-learn estimator."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import PieceRegressor
from .._core.devices import evaluate, resolve_device
from .._core.rows import among, light_rows, row_keys
from .._core.typing import Array, Posterior, Seed
from .._core.validation import check_weights, draw_seed, warn_user
from ..gp import GradientPosterior, SumPosterior
from ..predictive import UNTESTED_WIDENING, ErrorShape, equal_runs_std
from ..surrogate import INPUT_STD, Chain, Piece, Scaling, Surrogate, numeric_columns, one_hot
from ..tables import Outputs
from . import _held_out as held_out
from ._blueprint import DTYPES, Blueprint
from ._contest import Contest
from ._examples import Examples
from ._gradients import trusted_gradients
from ._layers import as_piece
from ._net import WeightedNet
from ._plan import TrainingPlan, plan_training
from ._portable import pack, unpack
from ._settings import is_setting_of_part, read_settings
from ._start import Start
from ._trained import TrainedNetwork
from ._warm_start import Units, continue_network, keep_usable_units

# A fit sets these attributes, and `prepare` removes them.
OF_A_FIT = ("_training_set", "_gradients", "_modes", "_shrinkage", "_batch_scores", "_fold_scores")
# Tangent sampling adds up the variances of at most this many outputs.
MOST_SAMPLED_OUTPUTS = 8


class NetworkData(NamedTuple):
    """The arguments of `DNNRegressor.fit` as distinct rows of floats, in the user's units."""

    encoded: Array  # (n_points, n_inputs), with categories as codes
    one_hot: Piece  # from those to the points
    points: Array  # (n_points, n_features)
    values: Array  # (n_points, n_outputs)
    weights: Array  # (n_points,)
    gradients: Array | None  # (n_points, n_outputs, n_features)
    outputs: Outputs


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
        own = {}
        settings = dict(self._settings)
        for name, value in params.items():
            if is_setting_of_part(name) or name in settings:
                settings[name] = value
            else:
                own[name] = value
        self._settings = settings
        return super().set_params(**own)

    def prepare(
        self, pool: ArrayLike, sample_weight: ArrayLike | None = None, n_samples: int = 1
    ) -> Self:
        """Check the settings for ``n_samples`` rows, and draw an untrained network.

        `CAS4DLRegressor` calls this before it spends a run; `dictionary` then works.
        """
        encoded = self._take_inputs(pool, reset=True)
        self._one_hot = one_hot(self._columns)
        points = self._one_hot(encoded)
        n_features = points.shape[1]
        blueprint, work = plan_training(
            read_settings(self), self.callbacks, n_samples, n_features, n_outputs=1
        )
        self._seed = draw_seed(self.random_state)
        weights = check_weights(sample_weight, len(points))
        self._x_scaling = self._choose_scaling(points, weights, INPUT_STD)

        device = resolve_device(self.device)
        network = blueprint.new_network(n_features, work.n_outputs, self._seed)
        self._set_net(blueprint.new_net(network, device, self.callbacks), blueprint)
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
        may_continue = self.warm_start and self.__sklearn_is_fitted__()
        data = self._read_data(X, y, sample_weight, dy, reset=not may_continue)
        # A category's new level is a new input, for which the fitted network has no weights.
        is_warm = may_continue and data.points.shape[1] == len(self._x_scaling.center)
        if is_warm:
            self._check_same_outputs(data)

        # Choose the solver, and scale the rows.
        plan = self._plan(data)
        if not (self.warm_start and hasattr(self, "_seed")):
            self._seed = draw_seed(self.random_state)
        units = self._choose_units(data, is_warm)
        examples = units.scale(data.points, data.values, data.weights, data.gradients)
        if plan.blueprint.solver == "gauss-newton" and self.module is None:
            examples = examples.on_leading_modes(plan.blueprint.hidden_sizes[-1])

        # The last network starts the next. First it is tested on the new rows, for the error bars.
        warm = None
        batch_scores = data.values[:0]
        if is_warm:
            warm = self._make_warm_start(plan.blueprint, examples, units)
            batch_scores = self._score_new_rows(data)

        trained = self._train(plan, examples, warm)

        # A fit that may be chance is shrunk towards the mean, as far as cross-validation says.
        fold_scores = None
        if held_out.may_be_chance(trained):
            folds = held_out.cross_validate(trained, self._seed)
            trained = replace(trained, shrinkage=held_out.estimate_shrinkage(folds, examples))
            fold_scores = folds.scores

        # Training works on copies, so an interrupt before this leaves the last network whole.
        self._keep_fit(data, units, trained, batch_scores, fold_scores)
        return self

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the last hidden layer, as an array of shape (n_points, width) in ``dtype``."""
        if not hasattr(self, "net_"):
            check_is_fitted(self)
        points = self._scale_points(self._encode(X))
        network = self.net_.network
        layers = [layer.double() for layer in network.get_layers()]
        architecture = network.architecture()

        # The sampler's tolerance follows the dtype, so a module that insists on float32 gives that.
        asked = DTYPES[self._blueprint.dtype]
        computed = getattr(architecture, "dtype", asked)
        dtype = min(asked, computed, key=lambda kind: kind.itemsize)
        return evaluate(lambda x: architecture.hidden(layers, x).to(dtype), points, self.device_)

    def posterior(self) -> Posterior:
        """Return the linearised network's uncertainty, summed over its first eight outputs."""
        check_is_fitted(self)
        linearized = self._trained.linearized
        n_terms = min(linearized.n_variances, MOST_SAMPLED_OUTPUTS)
        # One output is given in its own units. Several stay scaled, so that they count alike.
        spread = self._y_scaling.spread
        factor = float(spread[0]) ** 2 if len(spread) == 1 else 1.0
        terms = [(factor, linearized.posterior(output)) for output in range(n_terms)]
        posterior = SumPosterior(terms, lambda X: self._scale_points(self._as_encoded(X)))

        steps = self._find_gradient_directions()
        if steps is None:
            return posterior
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

    def _read_data(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, dy: Any, reset: bool
    ) -> NetworkData:
        encoded, values, weights, outputs, dY = self._read_training_set(
            X, y, sample_weight, reset, dy
        )
        is_column_vector = isinstance(y, np.ndarray) and y.shape[1:] == (1,)
        if self.module is not None and is_column_vector:
            warn_user(
                "A column-vector y was passed when a 1d array was expected. It is learned as it "
                "is; y.ravel() will do as well.",
                DataConversionWarning,
            )
        expansion = one_hot(self._columns)
        points = expansion(encoded)
        gradients = None
        if dY is not None:
            gradients = trusted_gradients(points, values, weights, dY, self._columns, outputs)
        return NetworkData(encoded, expansion, points, values, weights, gradients, outputs)

    def _check_same_outputs(self, data: NetworkData) -> None:
        if data.outputs.size != self._outputs.size:
            raise ValueError(
                "The number of outputs differs from the fitted network's. Set warm_start=False to "
                "start again."
            )

    def _plan(self, data: NetworkData) -> TrainingPlan:
        """Check the settings against the data, and settle the solver."""
        n_points, n_features = data.points.shape
        n_outputs = data.outputs.size
        has_gradients = data.gradients is not None
        plan = plan_training(
            read_settings(self), self.callbacks, n_points, n_features, n_outputs, has_gradients
        )
        if self.module is not None and plan.work.n_outputs != n_outputs:
            raise ValueError(
                f"The module gives {plan.work.n_outputs} numbers a row, but y has {n_outputs}. "
                f"Give its last layer {n_outputs} outputs."
            )
        return plan

    def _choose_units(self, data: NetworkData, is_warm: bool) -> Units:
        units = Units(
            inputs=self._choose_scaling(data.points, data.weights, INPUT_STD),
            outputs=self._choose_scaling(data.values, data.weights, 1),
        )
        if is_warm and self.module is not None:
            return keep_usable_units(self._units, units)
        return units

    def _choose_scaling(self, table: Array, weights: Array, std: float) -> Scaling:
        if self.scale:
            return Scaling.of(table, weights, std)
        return Scaling.identity(table.shape[1])

    def _make_warm_start(self, blueprint: Blueprint, examples: Examples, units: Units) -> Start:
        """Go on with the kind of start that won the last fit, unless the user has set another."""
        last = self._blueprint
        blueprint = replace(blueprint, activation=last.activation, initial_noise=last.initial_noise)
        blueprint = replace(blueprint, **self._given_choices)
        network = continue_network(self._trained, self._units, blueprint, examples, units)
        return Start(blueprint, network, self._seed, earlier=self.net_)

    def _score_new_rows(self, data: NetworkData) -> Array:
        """Test the fitted network on the rows that it has not seen, and add to its scores."""
        old_points, old_values, _ = self._training_set
        old_keys = row_keys(np.hstack([old_points, old_values]))
        keys = row_keys(np.hstack([data.points, data.values]))
        if self._batch_scores is None or not among(old_keys, keys).all():
            # These data do not extend the earlier ones, so the scores so far may not hold.
            return data.values[:0]

        new_rows = np.flatnonzero(~among(keys, old_keys) & ~light_rows(data.weights))
        if len(new_rows) == 0:
            return self._batch_scores
        stride = math.ceil(len(new_rows) / held_out.MOST_TESTS)
        rows = new_rows[::stride]
        tests = self._units.scale(data.points[rows], data.values[rows], np.ones(len(rows)))
        return held_out.append_scores(self._batch_scores, held_out.score(self._trained, tests))

    def _train(self, plan: TrainingPlan, examples: Examples, warm: Start | None) -> TrainedNetwork:
        """Gauss-Newton compares several starts by their evidence. Other solvers take one."""
        blueprint, work = plan
        device = resolve_device(self.device)
        if blueprint.solver == "gauss-newton":
            n_earlier_points = len(self._training_set[0]) if warm else 0
            contest = Contest(blueprint, self._given_choices, examples, work, self._seed, device)
            return contest.train(warm, n_earlier_points, self.callbacks)
        start = warm
        if start is None:
            network = blueprint.new_network(examples.X.shape[1], work.n_outputs, self._seed)
            start = Start(blueprint, network, self._seed)
        return start.train(examples, device, self.callbacks)

    @property
    def _given_choices(self) -> dict[str, Any]:
        """Those that the user has fixed of the settings that otherwise vary from start to start."""
        choices = {"activation": self.activation, "initial_noise": self.initial_noise}
        return {name: value for name, value in choices.items() if value not in ("auto", None)}

    def _keep_fit(
        self,
        data: NetworkData,
        units: Units,
        trained: TrainedNetwork,
        batch_scores: Array,
        fold_scores: Array | None,
    ) -> None:
        """Set the fitted attributes, which are what a pickle or a model file holds."""
        self._set_net(trained.net, trained.blueprint)
        self.n_iter_ = trained.n_epochs
        self.loss_ = trained.loss
        self._modes = trained.examples.modes
        self._shrinkage = trained.shrinkage

        self._one_hot = data.one_hot
        self._x_scaling = units.inputs
        self._y_scaling = units.outputs
        self._training_set = (data.points, data.values, data.weights)
        self._gradients = data.gradients

        self._batch_scores: Array | None = batch_scores
        self._fold_scores = fold_scores
        self._publish(data.encoded, data.outputs)
        self._get_ready()

    def _set_net(self, net: WeightedNet, blueprint: Blueprint) -> None:
        self.net_ = net
        self._blueprint = blueprint
        self.solver_ = blueprint.solver
        self.device_ = net.device

    # The fitted network

    @property
    def _units(self) -> Units:
        return Units(self._x_scaling, self._y_scaling)

    def _scale_points(self, encoded: Array) -> Array:
        return self._x_scaling.apply(self._one_hot(encoded))

    def _find_gradient_directions(self) -> Array | None:
        """Return, as rows in the inputs' units, the directions along which the output is steepest.

        They come from the first output that has gradients. If none has, there are none.
        """
        derivatives = next(filter(None, self._trained.examples.derivatives), None)
        if derivatives is None:
            return None
        numeric = numeric_columns(self._columns)
        n_directions = len(np.unique(derivatives.axes))
        scaled = derivatives.leading_directions(len(numeric), n_directions).T
        directions = np.zeros((n_directions, self.n_features_in_))
        directions[:, numeric] = scaled * self._x_scaling.spread[: len(numeric)]
        return directions

    @cached_property
    def _trained(self) -> TrainedNetwork:
        examples = self._units.scale(*self._training_set, self._gradients)
        examples = replace(examples, modes=self._modes)
        return TrainedNetwork(self.net_, self._blueprint, examples, shrinkage=self._shrinkage)

    @cached_property
    def _piece(self) -> Piece:
        inputs = self._x_scaling
        outputs = self._trained.fold_shrinkage_into(self._y_scaling)
        if self.net_.user_network is None:
            layers = self._trained.layers_to_outputs
            network = as_piece(layers, self._blueprint.activation, inputs, outputs)
        else:
            network = self.net_.user_network.piece(inputs, outputs)
        return Chain([self._one_hot, network])

    def _mean_and_std(self, points: Array, under_goal: bool = False) -> tuple[Array, Array]:
        scaled = self._estimate_widening() * self._trained.variance(self._scale_points(points))
        _, Y, _ = self._training_set
        std = np.hypot(np.sqrt(scaled) * self._y_scaling.spread, equal_runs_std(Y, len(Y)))
        if under_goal:
            std *= UNTESTED_WIDENING
        return self._mean(points), std

    def _noise_variance(self, points: Array) -> Array:
        """What held-out runs add to the bars is the network's own error, and not noise."""
        variance = self._trained.noise_variance * self._y_scaling.spread**2
        return np.broadcast_to(variance, (len(points), self._outputs.size))

    def _error_shape(self) -> ErrorShape:
        """A network has one level of noise, so its residuals need no further scaling."""
        _, Y, _ = self._training_set
        residuals, _ = self.leave_one_out()
        unbounded = ErrorShape.unknown(Y.shape[1]).bounds
        return ErrorShape.of(Y, residuals, np.ones_like(Y), unbounded)

    def _posteriors_by_output(self) -> list[tuple[Array, Posterior]]:
        return [(np.arange(self._outputs.size), self.posterior())]

    def _estimate_widening(self) -> Array | float:
        """Cross-validation trains further networks, so it waits until error bars are asked for."""
        scores = self._batch_scores
        if scores is None:
            # A file from before version 0.4 keeps the bars that it had.
            return 1.0
        if len(scores) < held_out.FEWEST_TESTS:
            if self._fold_scores is None:
                self._fold_scores = held_out.cross_validate(self._trained, self._seed).scores
            scores = np.vstack([scores, self._fold_scores])
        return held_out.estimate_widening(scores)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # A user's module fixes the number of outputs itself.
        tags.target_tags.multi_output = self.module is None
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
