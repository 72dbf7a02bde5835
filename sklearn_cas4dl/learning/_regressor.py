"""CAS4DLRegressor."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core.progress import passing_on
from .._core.typing import Array, Seed
from .._core.validation import check_count, warn_user
from .._core.wrappers import refuse_transformed_oracle
from ..goals import Goal
from ..journal import Choice
from ..oracles import OracleShapeError
from ..predictive import Predictive, PredictiveMixin
from ..sampling import ChristoffelSampler
from ..surrogate import Surrogate
from ..tables import collected, is_frame
from ..uq import Estimate
from ._arguments import columns_of_pool, read_fit_arguments
from ._ask_tell import AskTell, columns_of_told
from ._attributes import fitted_attributes
from ._export import freeze
from ._learning_curve import forecast_errors
from ._plausibility import warn_of_answer, warn_of_failures
from ._pool import Pool
from ._settings import check_parallel, check_schedule, check_settings
from ._setup import open_ask_tell, open_journal, set_up_loop
from ._study import Study


class CAS4DLRegressor(PredictiveMixin, RegressorMixin, BaseEstimator):
    """Learn a surrogate of a simulator, choosing each batch of runs from the model so far.

    Parameters
    ----------
    estimator : regressor, optional
        The learner; a `CommitteeRegressor` by default. It may be a `DNNRegressor`, a skorch net
        or any regressor, also in a Pipeline or a TransformedTargetRegressor; see
        :doc:`/user_guide/networks`.
    oracle : callable, optional
        Maps a batch of pool rows, in the pool's kind of table, to a result a row: an array, a
        tensor, a dict or a frame; see :doc:`/reference/data`. Without one, the ``y`` given to
        `fit` is read at the chosen rows.
    goal : Goal, optional
        A question to spend the runs on, from `sklearn_cas4dl.goals`. It takes the place of
        ``sampling``, and the surrogate is then accurate only where the goal looked.
    n_samples : int or sequence of int, default=200
        The budget of runs, or their increasing total after each round. With ``X_init``, 0 trains
        on those runs alone. A :ref:`noisy simulator <repeats>` may get more than the pool has rows.
    sampling : {"auto", "tangent", "christoffel", "uniform"}, default="auto"
        ``"christoffel"`` is the paper's Algorithm 2, on the last hidden layer. ``"tangent"`` uses
        the derivatives by all parameters. ``"auto"`` takes the first that the estimator supports;
        for one with neither it fills the space, most densely where the estimator is unsure.
    sampler : ChristoffelSampler, optional
        Orthonormalises the dictionary, and draws from it under ``"christoffel"``.
    target_error : float, optional
        Stop once the estimated error over the output's spread, or the goal's own, is this low. A
        learner with ``error="relative"`` stops on that.
    journal : str or path-like, optional
        An SQLite file that gets each result as it arrives. Fitting again resumes from it.
        Without one, slow runs are kept in a :ref:`recovery journal <recovery>`.
    on_error : {"record", "raise"}, default="record"
        Go on after failed runs, or raise the first failure once its batch has ended.
    retry_failed : bool, default=False
        Run again the points that the journal holds as failed. ``on_error="raise"`` implies it.
    extra_dictionary : callable, optional
        Maps points to the values, of shape (n, n_functions), of fixed functions that sampling
        should also serve.
    count_repeats : bool, default=False
        Make ``n_samples`` count draws with replacement, as the paper does, instead of runs. A
        point drawn again never costs a second run either way.
    warm_start : bool, default=False
        Continue the fitted study up to a total of ``n_samples`` runs.
    verbose : bool, optional
        Show a progress bar; by default, only on a terminal or in a notebook.
    random_state : int, Generator or RandomState, optional
        Seeds the sampling, and the estimator unless that has a seed of its own.
    jac : bool, default=False
        The oracle returns ``(y, dy)``: the results and their derivatives, of shape
        (n_points, ..., n_features) or labelled, in your units. NaN is unknown. A
        `PointwiseOracle`'s function returns one run's pair. See :ref:`gradients`.
    n_parallel : int, optional
        Keep this many runs of a `PointwiseOracle` or `CommandOracle` under way, and train beside
        them. The order of the results then shapes the study. By default it works in rounds. See
        :ref:`n_parallel`.
    keep_runs : bool, default=False
        The journal's results still hold, although the simulator has changed. Without this, a
        change is refused. ``retry_failed`` implies it, except where a calibration's positions
        have changed.
    on_fill_value : {"fail", "train"}, default="fail"
        Take a common fill value, such as -999, for a failed run if it is far from all other
        results; or train on it. See :ref:`fill-values`.

    Attributes
    ----------
    estimator_ : regressor
        The trained learner.
    sampler_ : ChristoffelSampler
        Fitted to the last dictionary, over the pool (or 131,072 random rows of a larger one).
    X_, y_ : ndarray
        The successful runs, prior ones first. With categories, ``X_`` is the pool's kind of table.
    dy_ : ndarray of shape (n_runs, ..., n_features) or None
        Their derivatives, NaN where unknown; None if no run has any.
    output_names_ : list of str or None
        A name for each number of one run's answer, if it had any.
    answer_ : object
        The goal's answer; None before the first result, or without a goal.
    forecasts_ : dict of ndarray
        For each row of ``X_``, its ``round`` and the ``mean`` and ``std`` predicted before it was
        trained on, or NaN. Their columns are the flat ``outputs``: all, or 256 of a larger field.
    sample_indices_ : ndarray of shape (n_runs,)
        Their positions in the latest pool; -1 for runs from elsewhere.
    sample_weight_ : ndarray of shape (n_runs,)
        Their weights in the last training.
    n_oracle_calls_ : int
        Points spent from the budget: failed ones and those found in the journal too.
    failures_ : list of dict
        The ``position``, ``x`` and ``cause`` of each failed run.
    pending_ : ndarray of shape (n_pending, n_features)
        Points that have been proposed and that `tell` has not answered.
    rejected_answers_ : list of tuple
        The points and answers that could not be used.
    history_ : list of dict
        A record a round; see :ref:`history`.
    stop_reason_ : str or None
        ``"budget"``, ``"pool_exhausted"``, ``"target_error"``, ``"interrupted"``, ``"error"``, or
        ``"converged"`` if a goal finds no run worth making. None after `ask` and `tell`, unless
        the target is met.
    n_features_in_ : int
        Number of inputs.
    feature_names_in_ : ndarray of str
        Their names, if the pool had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import CAS4DLRegressor, make_pool
    >>> def simulate(X):
    ...     return np.sin(X[:, 0] + 2 * X[:, 1])
    >>> pool = make_pool([(0, 1), (0, 1)], random_state=0)
    >>> model = CAS4DLRegressor(oracle=simulate, n_samples=40, random_state=0).fit(pool)
    >>> model.predict([[0.2, 0.4]]).round(3)
    array([0.841])
    """

    stop_reason_: str | None
    rejected_answers_: list[tuple[Any, Any]]
    _study: Study

    def __init__(
        self,
        estimator: Any = None,
        *,
        oracle: Callable[[Any], Any] | None = None,
        goal: Goal | None = None,
        n_samples: int | Sequence[int] = 200,
        sampling: str = "auto",
        sampler: ChristoffelSampler | None = None,
        target_error: float | None = None,
        journal: str | os.PathLike[str] | None = None,
        on_error: str = "record",
        retry_failed: bool = False,
        extra_dictionary: Callable[[Any], Any] | None = None,
        count_repeats: bool = False,
        warm_start: bool = False,
        verbose: bool | None = None,
        random_state: Seed = None,
        jac: bool = False,
        n_parallel: int | None = None,
        keep_runs: bool = False,
        on_fill_value: str = "fail",
    ) -> None:
        self.estimator = estimator
        self.oracle = oracle
        self.goal = goal
        self.n_samples = n_samples
        self.sampling = sampling
        self.sampler = sampler
        self.target_error = target_error
        self.journal = journal
        self.on_error = on_error
        self.retry_failed = retry_failed
        self.extra_dictionary = extra_dictionary
        self.count_repeats = count_repeats
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state
        self.jac = jac
        self.n_parallel = n_parallel
        self.keep_runs = keep_runs
        self.on_fill_value = on_fill_value

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        oracle_X: ArrayLike | None = None,
        X_init: ArrayLike | None = None,
        y_init: ArrayLike | None = None,
        X_val: ArrayLike | None = None,
        y_val: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
        dy: Any = None,
        dy_init: Any = None,
    ) -> Self:
        """Run the study. If Ctrl-C or an error ends it, the runs made stay on the estimator.

        Parameters
        ----------
        X : array-like of shape (n_candidates, n_features)
            The pool: the points that may be run, which also stand for the inputs' distribution.
        y : array-like of shape (n_candidates, ...), optional
            Without an oracle, the answers; NaN is a failed run. With one, only checked against it.
        sample_weight : array-like of shape (n_candidates,), optional
            The pool's measure. Rows of weight 0 are never run.
        oracle_X : array-like of shape (n_candidates, n_oracle_features), optional
            What the oracle gets in place of the rows of ``X``. Behind a transformer in a Pipeline,
            these raw rows are required.
        X_init, y_init : array-like, optional
            Runs already paid for, in the units of ``X``. They cost none of the budget.
        X_val, y_val, sample_weight_val : array-like, optional
            A test set or quadrature rule, for ``"validation_error"`` in ``history_``. It
            influences nothing.
        dy, dy_init : array-like of shape (n_rows, ..., n_features), optional
            The derivatives of ``y``, read at the chosen rows, and of ``y_init``. NaN is unknown.

        Returns
        -------
        self
        """
        check_settings(self)
        check_parallel(self)
        if self.oracle is not None:
            refuse_transformed_oracle(self, has_own_units=oracle_X is not None)
        totals = check_schedule(self.n_samples, has_prior_runs=X_init is not None)
        earlier = getattr(self, "_study", None) if self.warm_start else None
        data = read_fit_arguments(
            self.oracle,
            earlier,
            X,
            y,
            sample_weight,
            oracle_X=oracle_X,
            X_init=X_init,
            y_init=y_init,
            X_val=X_val,
            y_val=y_val,
            sample_weight_val=sample_weight_val,
            dy=dy,
            dy_init=dy_init,
        )

        with passing_on(self.verbose), ExitStack() as resources:
            loop = set_up_loop(self, earlier, data, totals, resources)
            loop.start(self.verbose)
            while not loop.is_done():
                batch = loop.choose_batch()
                has_results = loop.run_batch(batch)
                if not has_results:  # nothing is left that is worth running
                    break
                loop.learn_from_results()
            stop_reason = loop.finish()

        self.stop_reason_ = stop_reason
        warn_of_answer(loop.strategy.warnings)
        warn_of_failures([run for run in loop.study.dataset.failures if not run.prior])
        return self

    def ask(self, X: ArrayLike, n_samples: int, sample_weight: ArrayLike | None = None) -> Array:
        """Propose runs to make elsewhere. They are pending until `tell` gets their results.

        Parameters
        ----------
        X : array-like of shape (n_candidates, n_features)
            The pool.
        n_samples : int
            How many runs.
        sample_weight : array-like of shape (n_candidates,), optional
            The pool's measure.

        Returns
        -------
        ndarray of shape (n_samples,)
            Positions in ``X``. None is run or pending already, unless the simulator
            :ref:`may be noisy <repeats>`.
        """
        _, batch = self._propose(X, n_samples, sample_weight, may_leave_pool=False)
        return batch.positions

    def propose(self, X: ArrayLike, n_samples: int, sample_weight: ArrayLike | None = None) -> Any:
        """Do as `ask` does, but return the points, which a goal may take from outside the pool.

        Parameters
        ----------
        X : array-like of shape (n_candidates, n_features)
            The pool.
        n_samples : int
            How many runs.
        sample_weight : array-like of shape (n_candidates,), optional
            The pool's measure.

        Returns
        -------
        array or DataFrame of shape (n_samples, n_features)
            In the pool's kind of table. Rows of the pool keep their labels.
        """
        pool, batch = self._propose(X, n_samples, sample_weight, may_leave_pool=True)
        return pool.for_oracle(batch.points, batch.positions)

    def tell(self, X: ArrayLike, y: ArrayLike, *, replace: bool = False, dy: Any = None) -> Self:
        """Give results and train on them. Repeating a whole call changes nothing.

        Parameters
        ----------
        X : array-like of shape (n_runs, n_features)
            The points; one that is repeated is a replicate. One rounded to four digits or more
            still answers its pending run.
        y : array-like of shape (n_runs, ...)
            Their results, in any form that an oracle may return. NaN marks a failed run.
        replace : bool, default=False
            Make these the only results at their points. The journal keeps the old ones, marked.
        dy : array-like of shape (n_runs, ..., n_features), optional
            The results' derivatives; NaN is unknown. They may follow in a later call, with the
            same ``X`` and ``y``.

        Returns
        -------
        self
        """
        X = collected(X)
        with self._ask_tell_at(X) as (steps, points):
            try:
                outcomes = steps.read_results(X, y)
            except OracleShapeError as error:
                self.rejected_answers_.append((error.X, error.answer))
                raise
            steps.read_gradients(outcomes, X, y, dy)
            steps.tell(points, outcomes, replace)
        if steps.trainer.meets_target():
            self.stop_reason_ = "target_error"
        warn_of_answer(steps.strategy.warnings)
        return self

    def forget(self, X: ArrayLike) -> Self:
        """Withdraw all runs at these points, pending ones too, and train without them.

        The points may then be proposed again. The journal keeps their results, marked.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The points, to four digits or more.

        Returns
        -------
        self
        """
        X = collected(X)
        with self._ask_tell_at(X) as (steps, points):
            steps.forget(points)
        warn_of_answer(steps.strategy.warnings)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, *, noise: bool = True) -> Any:
        """Predict the outputs.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard deviation of the error against a new run. It is wider where
            runs would probably fail. With a ``goal`` it is calibrated apart near the runs and far
            from them; see :doc:`/theory/committee`.
        noise : bool, default=True
            With False, that leaves out the simulator's noise, and is the error of the mean alone.

        Returns
        -------
        mean : ndarray of shape (n_points, ...)
            A row has the shape of one run's answer.
        std : ndarray of the same shape, if ``return_std``
        """
        if not return_std:
            points = self._check_points(X)
            return self._as_answers(self._study.learner.predict(points))
        predictive = self._predictive(X)
        std = predictive.std if noise else predictive.model_std
        mean, std = self._study.learner.to_outputs_with_std(predictive.mean, std)
        return self._as_answers(mean), self._as_answers(std)

    def failure_probability(self, X: ArrayLike) -> Array:
        """Estimate the chance that a run fails.

        Failures that the inputs do not foretell, such as lost nodes, have one chance everywhere.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to estimate it.

        Returns
        -------
        ndarray of shape (n_points,)
            All zeros while no run has failed.
        """
        points = self._check_points(X)
        feasibility = self._study.feasibility()
        if feasibility is None:
            return np.zeros(len(points))
        return feasibility.failure_probability(points)

    def expected_error(self, n_samples: int) -> Estimate:
        """Foretell each output's error over its spread, if the study went on to this budget.

        The error is that against new runs, so a simulator's noise sets its floor. Runs that serve
        a ``goal`` may lower it less. See :ref:`more-runs`.

        Parameters
        ----------
        n_samples : int
            The budget in all, with the runs that have been spent and without those of ``X_init``.

        Returns
        -------
        uq.Estimate
            Its ``value``, a 95% range from ``low`` to ``high``, and as ``sampling_std`` the
            standard error that comes of judging from few runs. Each has an entry an output, where
            a curve or a field is one, and is a number if there is only one. It is NaN for an
            output that has never varied, and after one round of a learner without error bars.
        """
        check_is_fitted(self)
        check_count(n_samples, "n_samples")
        return forecast_errors(self._study, n_samples, under_goal=self.goal is not None)

    def _predictive(self, X: Any, under_goal: bool = False) -> Predictive:
        points = self._check_points(X)
        study = self._study
        assert study.dataset.outputs is not None
        predictive = study.learner.predictive(points, under_goal or self.goal is not None)
        predictive = replace(predictive, run_shape=study.dataset.outputs.shape)
        widening = study.failure_widening()
        if widening is None:
            return predictive
        variance = widening.variance(points, predictive.mean)
        chance = widening.feasibility.failure_probability(points)
        return replace(predictive.widened(variance), failure_probability=chance)

    def _as_answers(self, values: Any) -> Array:
        outputs = self._study.dataset.outputs
        assert outputs is not None
        return outputs.shaped(np.asarray(values))

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the last dictionary, as an array of shape (n_points, n_functions)."""
        points = self._check_points(X)
        self._study.extra = self.extra_dictionary
        values = self._study.dictionary().values(points)
        if values is None:
            raise TypeError("The estimator has no dictionary(X) method.")
        return values

    def christoffel(self, X: ArrayLike) -> Array:
        """Evaluate the last dictionary's reciprocal Christoffel function, which has mean 1."""
        points = self._check_points(X)
        self._study.extra = self.extra_dictionary
        if not self._study.fit_sampler():
            raise NotFittedError("This needs a pool, from fit or ask, and a dictionary(X) method.")
        return self._study.christoffel(points)

    def freeze(self) -> Surrogate:
        """Return the fitted function alone, as plain arrays, for fast or exported predictions."""
        return self._as_surrogate(for_torch=False)

    def to_torch(self) -> torch.nn.Module:
        """Export the surrogate as a float64 module that takes and gives the user's units."""
        check_is_fitted(self)
        learner = self._study.learner
        is_wrapped = learner.transforms_inputs or learner.target_wrappers
        if learner.offers("to_torch") and not is_wrapped:
            return learner.final.to_torch()
        return self._as_surrogate(for_torch=True).to_torch()

    def _as_surrogate(self, for_torch: bool) -> Surrogate:
        check_is_fitted(self)
        study = self._study
        assert study.dataset.outputs is not None
        points = study.dataset.inputs(study.dataset.successes)
        if study.pool_sample is not None:
            points = np.vstack([points, study.pool_sample.points])
        return freeze(study.learner, points, study.dataset.outputs, for_torch)

    def _check_points(self, X: ArrayLike) -> Array:
        if not self.__sklearn_is_fitted__():  # check_is_fitted is slow beside one prediction
            check_is_fitted(self)
        X = collected(X)
        columns = self._study.dataset.columns
        if is_frame(X):
            validate_data(self, X, reset=False, skip_check_array=True)
        elif columns.names is not None and not isinstance(X, dict):
            warn_user(
                f"X does not have valid feature names, but {type(self).__name__} was fitted with "
                "feature names"
            )
        return columns.encode(X)

    def _propose(
        self, X: ArrayLike, n_samples: int, sample_weight: Any, may_leave_pool: bool
    ) -> tuple[Pool, Choice]:
        check_settings(self)
        check_count(n_samples, "n_samples")
        X = collected(X)
        columns = columns_of_pool(X, getattr(self, "_study", None))
        pool = Pool(X, columns, sample_weight)
        if self.goal is not None:
            self.goal.check(columns, None)
        with (
            passing_on(self.verbose),
            open_journal(self.journal) as journal,
            open_ask_tell(self, columns, journal, may_leave_pool) as steps,
        ):
            return pool, steps.propose(pool, n_samples, with_gradients=self.jac)

    @contextmanager
    def _ask_tell_at(self, X: ArrayLike) -> Iterator[tuple[AskTell, Array]]:
        """Open the study for a step on the points ``X``, and encode those."""
        check_settings(self)
        with passing_on(self.verbose), open_journal(self.journal) as journal:
            columns = columns_of_told(X, getattr(self, "_study", None), journal)
            points = columns.encode(X)
            with open_ask_tell(self, columns, journal, may_leave_pool=True) as steps:
                yield steps, points

    def _publish(self) -> None:
        """Set the fitted attributes from the study."""
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted_attributes(self._study))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_study") and self._study.learner.is_trained

    def __sklearn_clone__(self) -> Self:
        """Share the oracle: it may hold a licence, a lock or a connection."""
        detached = copy.copy(self)
        detached.oracle = None
        clone = super(CAS4DLRegressor, detached).__sklearn_clone__()
        clone.set_params(oracle=self.oracle)
        clone._is_clone = True  # as each fold of a cross-validation is
        return clone

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.required = self.oracle is None
        return tags
