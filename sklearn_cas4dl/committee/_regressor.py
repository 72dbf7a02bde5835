"""CommitteeRegressor."""

import copy
import warnings
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from joblib import cpu_count, effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from .._base import SAMPLE_ROWS, PieceRegressor
from .._core.devices import evaluate, resolve_device
from .._core.norms import check_inner_product
from .._core.rows import in_chunks
from .._core.threads import one_blas_thread
from .._core.typing import Array, Posterior, Seed
from .._core.validation import check_count, check_option, check_positive, check_weights, draw_seed
from ..gp import GradientPosterior, SumPosterior
from ..predictive import ErrorShape
from ..surrogate import Chain, Join, Piece, as_module
from ..tables import Outputs
from ._baseline import Baseline, is_copied, private_copy
from ._committee import Committee
from ._ensemble import worst_of
from ._gradients import unit_tangents
from ._inputs import PoolSummary
from ._limits import check_size
from ._outputs import check_bounds, check_coordinates
from ._progress import TrainingProgress
from ._round import DistinctRuns, RoundResult, TrainingRound, feature_rows
from ._stacking import EXACT
from ._training import Settings

# By default, at most so many members train at a time. An ensemble has about as many.
MOST_WORKERS = 8


class CommitteeRegressor(PieceRegressor):
    """Gauss-Newton networks, kernels and sparse polynomials, weighted by their held-out errors.

    This is the default learner of `CAS4DLRegressor`, and works alone on a table of runs. Its time
    and memory grow :doc:`no faster than the table </theory/size>`, up to 200,000 rows or 2,000
    inputs, and 20 million numbers in ``X``.

    Parameters
    ----------
    n_networks : int, default=3
        Networks for each output. At each warm start a fresh one replaces the worst. With
        gradients there are two thirds as many, or one third if the derivatives must be thinned.
        Beyond 500 rows, as many wider networks join them, and beyond 2,048 take their place.
    hybrid : bool, default=True
        Add the kernel and polynomial members.
    error : {"l2", "spread", "relative"}, default="l2"
        What training, sampling and ``error_estimate_`` measure: the root mean square error over
        the output's size, the same over its standard deviation, or the error at each point over
        the output there. The last suits outputs of one sign that span decades.
    bounds : (low, high), optional
        Limits that predictions keep to; each is None, a number, or one number an output. A limit
        is also inferred where several runs sit exactly on it.
    coordinates : array-like of shape (n_outputs,), optional
        Where a curve's outputs lie, such as their times. By default they are evenly spaced.
    baseline : fitted regressor or callable, optional
        A cheaper model of the same outputs. Members that correct it compete with members that
        ignore it. Clones share it, and ``fit`` keeps a copy of a regressor. A function is called
        on the pool and on every prediction.
    inner_product : matrix of shape (n_outputs, n_outputs), optional
        The Gram matrix, dense or sparse, of the norm in which a field is reduced and its error
        estimated, such as a mass matrix. A vector stands for a diagonal.
    pod_tol : float, default=1e-8
        More than four outputs are reduced to the modes that leave out at most this share of their
        variation. Modes too small to affect the error are dropped sooner.
    n_jobs : int, optional
        Members trained at a time, here and in helper processes. By default, as many as torch has
        threads, up to 8. It does not change the result.
    device : str, default="auto"
        Where the networks train and predictions run. ``"auto"`` is the CPU, as the members are
        small and train side by side in helper processes there.
    warm_start : bool, default=False
        If the rows include all earlier ones, test the members on the new rows and continue them.
    random_state : int, Generator or RandomState, optional
        Seeds the networks and the held-out rows.
    verbose : bool, optional
        Show a progress bar once a fit has taken ten seconds. By default it does as its study does,
        or else shows one only on a terminal or in a notebook.

    Attributes
    ----------
    error_estimate_ : float
        The estimated ``error`` against new runs, noise included.
    spread_error_estimate_ : float
        The same over the outputs' standard deviation.
    members_ : list of list of (str, float)
        For each output or mode, its members' names and weights.
    field_members_ : list of list of (str, float)
        The same for each curve or field as a whole. Its modes together are one member.
    n_modes_ : int
        Scalar functions learned.
    gradient_warning_ : str or None
        Which gradients the last fit found wrong, if any.
    device_ : str
        The device in use.
    n_features_in_ : int
        Number of inputs.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.
    output_names_ : list of str or None
        The outputs' names, if ``y`` had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import CommitteeRegressor
    >>> X = np.random.default_rng(0).uniform(size=(40, 2))
    >>> model = CommitteeRegressor(random_state=0).fit(X, X[:, 0] * np.exp(X[:, 1]))
    >>> model.predict([[0.5, 0.5]]).round(3)
    array([0.824])
    """

    _pool: PoolSummary | None
    _committee: Committee | None
    _trained_baseline: Any

    def __init__(
        self,
        n_networks: int = 3,
        *,
        hybrid: bool = True,
        error: str = "l2",
        bounds: Any = None,
        coordinates: ArrayLike | None = None,
        baseline: Any = None,
        inner_product: Any = None,
        pod_tol: float = 1e-8,
        n_jobs: int | None = None,
        device: str = "auto",
        warm_start: bool = False,
        random_state: Seed = None,
        verbose: bool | None = None,
    ) -> None:
        self.n_networks = n_networks
        self.hybrid = hybrid
        self.error = error
        self.bounds = bounds
        self.coordinates = coordinates
        self.baseline = baseline
        self.inner_product = inner_product
        self.pod_tol = pod_tol
        self.n_jobs = n_jobs
        self.device = device
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def prepare(
        self, pool: ArrayLike, sample_weight: ArrayLike | None = None, n_samples: int = 1
    ) -> Self:
        """Check the settings, and take ``pool`` as the inputs' distribution for warm starts.

        ``n_samples``, the study's budget, does not affect a committee.
        """
        self._check_settings(None)
        self._take_inputs(pool, reset=True)
        check_size(1, self.n_features_in_)
        self._start()
        self.focus(pool, sample_weight)
        if self.baseline is not None and self._pool is not None:
            # A baseline that cannot work must fail now, before any run is paid for.
            baseline = Baseline(self.baseline, self._columns, None)
            trial = baseline.values(self._pool.reference[:SAMPLE_ROWS])
            self._check_settings(trial.shape[1])
        return self

    def focus(self, pool: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Measure errors over this sample of the inputs from the next warm start on."""
        points = self._take_inputs(pool, reset=False)
        weights = check_weights(sample_weight, len(points))
        self._pool = PoolSummary.of(points, weights, self._columns, self._seed)
        return self

    def warp(self, X: ArrayLike) -> Array:
        """Return the features in which members see these points, once the pool is known."""
        source = getattr(self, "_committee", None) or getattr(self, "_pool", None)
        if source is None:
            check_is_fitted(self)
        return source.features.main(self._encode(X))  # type: ignore[union-attr]

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, dy: Any = None
    ) -> Self:
        """Train the members and weigh them.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Inputs. A DataFrame may have categories.
        y : array-like of shape (n_points, ...), DataFrame or dict
            Outputs. Replicates are further rows at the same point.
        sample_weight : array-like of shape (n_points,), optional
            A weight of k counts as k copies of the row.
        dy : array-like of shape (n_points, ..., n_features), DataFrame or dict, optional
            The outputs' gradients, in the units of ``X`` and ``y``; NaN is unknown. Those that
            the values contradict draw a warning, and get no weight.

        Returns
        -------
        self
        """
        is_cold = not (self.warm_start and hasattr(self, "_committee"))
        points, Y, weights, outputs, dY = self._read_training_set(X, y, sample_weight, is_cold, dy)
        check_size(*points.shape)
        runs = DistinctRuns(points, Y, weights, dY)
        settings = self._check_settings(outputs.size)
        if is_cold:
            self._start()

        # The members go on from the last fit, if they have been learning the same thing.
        previous = self._committee if self._is_continued(outputs) else None
        baseline = self._baseline_for(outputs, is_continued=previous is not None)

        # Errors count over the pool. Without one, the runs stand for it.
        pool = self._pool or PoolSummary.of(points, weights, self._columns, self._seed)

        # Test the members on the new runs, train them, weigh them, and calibrate the error bars.
        with one_blas_thread(), closing(TrainingProgress(self.verbose)) as progress:
            training = TrainingRound(
                settings, self._columns, outputs, pool, baseline, self._seed, progress
            )
            result = training.train(previous, runs)

        self._adopt(result, baseline, points, outputs)
        if self.gradient_warning_:
            warnings.warn(self.gradient_warning_, UserWarning, stacklevel=2)
        return self

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the leading network's last hidden layer, a constant, and each member in use."""
        if not self.__sklearn_is_fitted__():
            features = self.warp(X)
            return np.column_stack([np.ones(len(features)), features])
        rows = self._features(self._encode(X))
        ensemble = self._fitted.scalar_ensembles[0]
        offered = (member.model.dictionary(member.inputs(rows)) for member in ensemble.ranked)
        hidden = next((values for values in offered if values is not None), rows[:, :0])
        members = [in_chunks(member.piece, rows) for member in ensemble.active]
        return np.column_stack([hidden, np.ones(len(rows)), *members])

    def posterior(self) -> Posterior:
        """Return the uncertainty of the outputs or modes that hold most of the error."""
        ensembles = [block.ensemble for block in self._fitted.blocks]
        terms = worst_of(ensembles, self._fitted.importances)
        posterior = SumPosterior(terms, lambda X: self._features(self._as_encoded(X)))
        features = self._fitted.features
        axes = self._fitted.gradient_axes
        if axes is None:
            return posterior

        def directions_at(points: Array) -> Array:
            """Return the axes in the user's units, of shape (n_points, n_axes, n_inputs)."""
            steps = unit_tangents(features, points)[1]
            return axes * steps[:, None]

        return GradientPosterior(posterior, self._as_encoded, directions_at)

    @property
    def members_(self) -> list[list[tuple[str, float]]]:
        return [ensemble.named_weights for ensemble in self._fitted.scalar_ensembles]

    @property
    def field_members_(self) -> list[list[tuple[str, float]]]:
        return [
            block.ensemble.named_weights
            for block in self._fitted.blocks
            if len(block.positions) > 1
        ]

    @property
    def n_modes_(self) -> int:
        return len(self._fitted.scalar_ensembles)

    @property
    def gradient_warning_(self) -> str | None:
        return self._fitted.gradient_warning

    @property
    def _fitted(self) -> Committee:
        committee = getattr(self, "_committee", None)
        if committee is None:
            check_is_fitted(self)
        return committee  # type: ignore[return-value]

    def _check_settings(self, n_outputs: int | None) -> Settings:
        check_count(self.n_networks, "n_networks", minimum=0 if self.hybrid else 1)
        check_option(self.error, "error", ("l2", "spread", "relative"))
        check_positive(self.pod_tol, "pod_tol")
        _check_baseline(self.baseline)
        if self.n_jobs is None:
            workers = min(torch.get_num_threads(), cpu_count(), MOST_WORKERS)
        else:
            workers = int(effective_n_jobs(self.n_jobs))
        self.device_ = "cpu" if self.device == "auto" else resolve_device(self.device)
        return Settings(
            n_networks=self.n_networks,
            hybrid=self.hybrid,
            error=self.error,
            bounds=check_bounds(self.bounds, n_outputs),
            coordinates=check_coordinates(self.coordinates),
            gram=check_inner_product(self.inner_product, n_outputs),
            pod_tol=self.pod_tol,
            workers=workers,
            device=self.device_,
        )

    def _start(self) -> None:
        self._seed = draw_seed(self.random_state)
        self._pool = None
        self._committee = None

    def _baseline_for(self, outputs: Outputs, is_continued: bool) -> Baseline | None:
        """Go on with the last fit's baseline and the answers that it gave, or copy the user's."""
        model = self._trained_baseline if is_continued else private_copy(self.baseline)
        if model is None:
            return None
        baseline = Baseline(model, self._columns, outputs)
        if is_continued and self._baseline is not None:
            baseline.remembered = self._baseline.remembered
        return baseline

    def _adopt(
        self, result: RoundResult, baseline: Baseline | None, points: Array, outputs: Outputs
    ) -> None:
        """Replace the last fit only now, so that an interrupt during training leaves it whole."""
        self._committee = result.committee
        self._trained_baseline = None if baseline is None else baseline.model
        self.error_estimate_ = result.error
        self.spread_error_estimate_ = result.spread_error
        self._publish(points, outputs)
        self._baseline = baseline  # Publishing has cleared it, with all that is cached.
        self._get_ready()

    def _is_continued(self, outputs: Outputs) -> bool:
        """Say whether the members have been learning the same thing."""
        if self._committee is None:
            return False
        was_relative = self._committee.targets.signs is not None
        has_same_scale = was_relative == (self.error == "relative")
        return has_same_scale and outputs == self._outputs and self._has_same_baseline()

    def _has_same_baseline(self) -> bool:
        """The fit holds a copy of a regressor, so that is compared by what it predicts."""
        if self._baseline is None or not is_copied(self.baseline):
            return self._trained_baseline is self.baseline
        given = Baseline(self.baseline, self._columns, self._outputs).values(self._sample)
        held = self._baseline.values(self._sample)
        return np.allclose(given, held, rtol=EXACT, atol=0)

    @cached_property
    def _baseline(self) -> Baseline | None:
        if self._trained_baseline is None:
            return None
        return Baseline(self._trained_baseline, self._columns, self._outputs)

    def _features(self, points: Array, with_stds: bool = False) -> Array:
        committee = self._fitted
        return feature_rows(
            points, committee.features, committee.targets, self._baseline, with_stds
        )

    @cached_property
    def _piece(self) -> Piece:
        features = self._fitted.features.piece
        if self._baseline is not None:
            features = Join([features, self._baseline.piece()])
        return Chain([features, self._fitted.piece])

    @cached_property
    def _is_all_pieces(self) -> bool:
        try:
            return self._piece is not None
        except TypeError:  # The baseline is code.
            return False

    @cached_property
    def _module_of_features(self) -> torch.nn.Module:
        return as_module(self._fitted.piece).to(self.device_)

    def _mean(self, points: Array) -> Array:
        if self._is_all_pieces:
            return super()._mean(points)
        if self.device_ != "cpu":
            return evaluate(self._module_of_features, self._features(points), self.device_)
        return in_chunks(lambda rows: self._fitted.piece(self._features(rows)), points)

    def _mean_and_std(self, points: Array, under_goal: bool) -> tuple[Array, Array]:
        return self._fitted.mean_and_std(self._features(points, with_stds=True), under_goal)

    def _noise_variance(self, points: Array) -> Array:
        return self._fitted.noise_std(self._features(points, with_stds=True)) ** 2

    def _error_shape(self) -> ErrorShape:
        if self._fitted.shape is not None:
            return self._fitted.shape
        targets = self._fitted.targets
        return replace(ErrorShape.unknown(len(targets.low)), bounds=targets.bounds)

    def _posteriors_by_output(self) -> list[tuple[Array, Posterior]]:
        return [
            (block.positions, SumPosterior(block.ensemble.error_sources(), self._features))
            for block in self._fitted.blocks
        ]

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_committee", None) is not None

    def __sklearn_clone__(self) -> Self:
        """Share the baseline, which a clone would leave unfitted."""
        detached = copy.copy(self)
        detached.baseline = None
        clone = super(CommitteeRegressor, detached).__sklearn_clone__()
        return clone.set_params(baseline=self.baseline)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The baseline is fitted already, so its parameters are not this estimator's."""
        return super().get_params(deep=False)


def _check_baseline(baseline: Any) -> None:
    if not (baseline is None or hasattr(baseline, "predict") or callable(baseline)):
        raise TypeError(
            "baseline must be a fitted regressor, or a function of a batch of points; got "
            f"{baseline!r:.80}."
        )
    if isinstance(baseline, BaseEstimator):
        try:
            check_is_fitted(baseline)
        except NotFittedError:
            raise ValueError("baseline is not fitted. Fit it to the cheap runs first.") from None
