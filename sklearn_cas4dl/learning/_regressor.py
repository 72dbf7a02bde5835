"""CAS4DLRegressor."""

import copy
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._rows import column_names
from .._typing import Array, Seed
from .._validation import check_count, draw_seed
from ..committee import CommitteeRegressor
from ..oracles import Journal, OracleShapeError, OracleWarning, Outcome, Runner, split_answer
from ..sampling import ChristoffelSampler
from ._arguments import (
    check_agreement,
    check_answers,
    check_labelled,
    check_settings,
    check_validation_set,
    resolve_sampling,
)
from ._campaign import Campaign, fingerprint
from ._choice import choose
from ._history import end_round, meets
from ._learner import Learner
from ._ledger import Ledger, Run
from ._pool import Pool, check_points
from ._schedule import check_schedule, count_free, plan_rounds, warn_of_small_pool
from ._study import Study


class CAS4DLRegressor(RegressorMixin, BaseEstimator):
    """Learn a surrogate of a simulator, choosing each batch of runs from the model so far.

    Parameters
    ----------
    estimator : regressor, optional
        The learner; a `CommitteeRegressor` by default. It may be a `DNNRegressor`, a Pipeline
        ending in either, or any regressor with a ``dictionary(X)`` method.
    oracle : callable, optional
        Maps a batch of pool rows (a DataFrame if the pool is one) to an array of shape (n,) or
        (n, n_outputs). Without one, the ``y`` given to `fit` is read at the chosen rows.
    n_samples : int or sequence of int, default=200
        The budget of runs, or their increasing total after each round.
    sampling : {"auto", "tangent", "christoffel", "uniform"}, default="auto"
        ``"christoffel"`` is the paper's Algorithm 2, on the last hidden layer. ``"tangent"`` uses
        the derivatives by all parameters. ``"auto"`` takes the first that the estimator supports.
    sampler : ChristoffelSampler, optional
        Orthonormalises the dictionary, and draws from it under ``"christoffel"``.
    target_error : float, optional
        Stop once the estimated relative L2 error is this low.
    journal : str or path-like, optional
        An SQLite file that gets each result as it arrives. Fitting again resumes from it.
    on_error : {"record", "raise"}, default="record"
        Go on after failed runs, or raise the first failure once its batch has ended.
    retry_failed : bool, default=False
        Run again the points that the journal holds as failed. ``on_error="raise"`` implies it.
    extra_dictionary : callable, optional
        Maps points to the values, of shape (n, n_functions), of fixed functions that sampling
        should also serve.
    count_repeats : bool, default=False
        Make ``n_samples`` count draws with replacement, as the paper does, instead of runs. A
        repeat never costs a second run either way.
    warm_start : bool, default=False
        Continue the fitted study up to a total of ``n_samples`` runs.
    verbose : bool, optional
        Show a progress bar; by default, only on a terminal or in a notebook.
    random_state : int, Generator or RandomState, optional
        Seeds the sampling, and the estimator unless that has a seed of its own.

    Attributes
    ----------
    estimator_ : regressor
        The trained learner.
    sampler_ : ChristoffelSampler
        Fitted to the last dictionary, over the pool (or 131,072 random rows of a larger one).
    X_, y_ : ndarray
        The successful runs, prior ones first.
    sample_indices_ : ndarray of shape (n_runs,)
        Their positions in the pool; -1 for runs from elsewhere.
    sample_weight_ : ndarray of shape (n_runs,)
        Their weights in the last training.
    n_oracle_calls_ : int
        Points spent from the budget: failed ones and those found in the journal too.
    failures_ : list of dict
        The ``position``, ``x`` and ``cause`` of each failed run.
    pending_ : ndarray of shape (n_pending, n_features)
        Points that `ask` has proposed and `tell` has not answered.
    rejected_answers_ : list of tuple
        The points and answers that had the wrong shape.
    history_ : list of dict
        A record a round; see :ref:`history`.
    stop_reason_ : str or None
        ``"budget"``, ``"pool_exhausted"``, ``"target_error"``, ``"interrupted"`` or ``"error"``;
        None after `ask` and `tell`, unless the target is met.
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

    def __init__(
        self,
        estimator: Any = None,
        *,
        oracle: Callable[[Any], Any] | None = None,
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
    ) -> None:
        self.estimator = estimator
        self.oracle = oracle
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
    ) -> Self:
        """Run the study. If Ctrl-C or an error ends it, the runs made stay on the estimator.

        Parameters
        ----------
        X : array-like of shape (n_candidates, n_features)
            The pool: the points that may be run, which also stand for the inputs' distribution.
        y : array-like of shape (n_candidates,) or (n_candidates, n_outputs), optional
            Without an oracle, the answers; NaN is a failed run. With one, only checked against it.
        sample_weight : array-like of shape (n_candidates,), optional
            The pool's measure. Rows of weight 0 are never run.
        oracle_X : array-like of shape (n_candidates, n_oracle_features), optional
            What the oracle gets in place of the rows of ``X``, such as raw units behind a scaler.
        X_init, y_init : array-like, optional
            Runs already paid for, in the units of ``X``. They cost none of the budget.
        X_val, y_val, sample_weight_val : array-like, optional
            A test set or quadrature rule, for ``"validation_error"`` in ``history_``. It
            influences nothing.

        Returns
        -------
        self
        """
        check_settings(self)
        steps, warm = check_schedule(self.n_samples), self.warm_start and hasattr(self, "_study")
        pool = self._check_pool(X, oracle_X, sample_weight, reset=not warm)
        table = check_answers(y, len(pool.points), required=self.oracle is None)
        prior = check_labelled(X_init, y_init, "init", X, pool.points.shape[1])
        validation = check_validation_set(X_val, y_val, sample_weight_val, X, pool.points.shape[1])
        name = ""
        if self.journal is not None:
            arrays = [pool.points, pool.oracle_points, pool.measure, *(prior or ())]
            name = fingerprint(self.get_params(), arrays)
        study = self._study if warm else self._new_study(X, pool.points.shape[1], name)
        known = [table if self.oracle is None else None, *(s and s[1] for s in (prior, validation))]
        shape = check_agreement(known, study.ledger.output_shape, study.learner.gram)
        if prior is not None:
            study.ledger.receive(prior[0], [Outcome.of_value(v) for v in prior[1]], prior=True)
        schedule = plan_rounds(self, steps, study.ledger, pool)
        study.set_grid(pool.grid(study.seed, schedule[-1]), len(study.ledger.runs) + schedule[-1])
        study.dictionary(pool.points[:2], self.extra_dictionary)  # fails now if it is going to
        source = pool.oracle_points.shape[1], column_names(pool.source)
        with self._open_journal(*source, wanted=self.oracle is not None) as journal:
            expected = shape if shape is not None or table is None else table.shape[1:]
            if journal is not None and expected is not None:
                journal.check_output_shape(expected)
            self._adopt(study, X)
            raise_errors, runner = self.on_error == "raise", None
            if self.oracle is not None:
                retry = self.retry_failed or raise_errors
                runner = Runner(self.oracle, journal, retry, shape, self.rejected_answers_)
            campaign = Campaign(
                study, pool, table, runner, name,
                self.extra_dictionary, validation, self.count_repeats, raise_errors,
            )  # fmt: skip
            with self._publishing():
                met = campaign.run(schedule, self.target_error, self.verbose)
        ran_out = "pool_exhausted" if schedule[-1] < steps[-1] else "budget"
        self.stop_reason_ = "target_error" if met else ran_out
        _warn_of_failures([run for run in study.ledger.failures if not run.prior])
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
            Positions in ``X``, none of them run or pending already.
        """
        check_count(n_samples, "n_samples")
        pool = self._check_pool(X, None, sample_weight, reset=not hasattr(self, "_study"))
        with self._step(X, pool.points.shape[1]) as (study, journal):
            if (free := count_free(pool, study.ledger)) < n_samples:
                warn_of_small_pool(free, n_samples)
                n_samples = free
            study.set_grid(pool.grid(study.seed, n_samples), len(study.ledger.runs) + n_samples)
            if study.is_behind:
                study.train(self.extra_dictionary)
            if not n_samples:
                return np.empty(0, dtype=int)
            draws = choose(study, n_samples, self.extra_dictionary, count_repeats=False)
            batch = study.ledger.draw(pool.points[draws], draws)
            positions = np.array([run.position for run in batch], dtype=int)
            if journal is not None:
                journal.note_asked(pool.points[positions], positions)
        return positions

    def tell(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Take in results and train. They may come in any order, in part, or from outside the pool.

        Parameters
        ----------
        X : array-like of shape (n_runs, n_features)
            The points. Slight rounding, as through a text file, still answers a pending one.
        y : array-like of shape (n_runs,) or (n_runs, n_outputs)
            Their results; NaN marks a failed run.

        Returns
        -------
        self
        """
        points = self._check_inputs(X, reset=not hasattr(self, "_study"))
        with self._step(X, points.shape[1]) as (study, journal):
            try:
                outcomes = split_answer(points, y, study.ledger.output_shape, 0.0)
            except OracleShapeError as error:
                self.rejected_answers_.append((error.X, error.answer))
                raise
            batch = study.ledger.receive(points, outcomes)
            if journal is not None:
                journal.record(zip(points, outcomes, strict=True))
            if batch or study.is_behind:
                end_round(study, batch, 0.0, self.extra_dictionary)
        self.stop_reason_ = "target_error" if meets(study, self.target_error) else None
        _warn_of_failures([run for run in batch if run.cause])
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict the outputs.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard deviation of the error against a new run, noise included.

        Returns
        -------
        mean : ndarray of shape (n_points,) or (n_points, n_outputs)
        std : ndarray of the same shape, if ``return_std``
        """
        check_is_fitted(self)
        options = {"return_std": True} if return_std else {}
        return self._study.learner.predict(self._check_inputs(X, reset=False), **options)

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the last dictionary, as an array of shape (n_points, n_functions)."""
        check_is_fitted(self)
        values = self._study.dictionary(self._check_inputs(X, reset=False), self.extra_dictionary)
        if values is None:
            raise TypeError("The estimator has no dictionary(X) method.")
        return values

    def christoffel(self, X: ArrayLike) -> Array:
        """Evaluate the last dictionary's reciprocal Christoffel function, which has mean 1."""
        check_is_fitted(self)
        if not self._study.fit_sampler(self.extra_dictionary):
            raise NotFittedError("This needs a pool, from fit or ask, and a dictionary(X) method.")
        return self._study.christoffel(self._check_inputs(X, reset=False), self.extra_dictionary)

    def to_torch(self) -> torch.nn.Module:
        """Export the surrogate as a float64 module that takes and gives the user's units."""
        check_is_fitted(self)
        return self._study.learner.to_torch(self.X_)

    def _check_inputs(self, X: ArrayLike, reset: bool) -> Array:
        if reset:  # the names are taken up later, so that a refused call changes nothing
            return check_points(X, "X", self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _check_pool(self, X: Any, oracle_X: Any, sample_weight: Any, reset: bool) -> Pool:
        return Pool(X, self._check_inputs(X, reset), oracle_X, sample_weight)

    def _new_study(self, X: Any, n_features: int, name: str = "") -> Study:
        # Unseeded studies must still resume alike, so with a journal the seed comes from the name.
        seed = draw_seed(
            int(name[:7], 16) if name and self.random_state is None else self.random_state
        )
        template = CommitteeRegressor() if self.estimator is None else self.estimator
        learner = Learner.of(template, column_names(X), seed)
        sampling = resolve_sampling(self.sampling, learner, self.extra_dictionary is not None)
        sampler = ChristoffelSampler() if self.sampler is None else clone(self.sampler)
        return Study(learner, Ledger(n_features), sampler, sampling, seed)

    def _adopt(self, study: Study, X: Any) -> None:
        if study is not getattr(self, "_study", None):
            validate_data(self, X, skip_check_array=True)
            self.n_features_in_ = study.ledger.n_features
            self._study = study
            self.rejected_answers_: list[tuple[Any, Any]] = []

    @contextmanager
    def _open_journal(
        self, n_inputs: int, columns: list[str] | None, wanted: bool = True
    ) -> Iterator[Journal | None]:
        if self.journal is None or not wanted:
            yield None
            return
        with closing(Journal(self.journal)) as journal:
            journal.bind(n_inputs, columns)
            yield journal

    @contextmanager
    def _step(self, X: Any, n_features: int) -> Iterator[tuple[Study, Journal | None]]:
        """Open the study for `ask` or `tell`, with all that other processes have journalled."""
        check_settings(self)
        study = getattr(self, "_study", None) or self._new_study(X, n_features)
        with self._open_journal(n_features, column_names(X)) as journal:
            self._adopt(study, X)
            with self._publishing():
                if journal is not None:
                    study.ledger.catch_up(journal.asked(), journal.runs())
                yield study, journal

    @contextmanager
    def _publishing(self) -> Iterator[None]:
        """Put the runs on the estimator, however the block ends."""
        self.stop_reason_ = None
        try:
            yield
        except BaseException as error:
            self.stop_reason_ = "interrupted" if isinstance(error, KeyboardInterrupt) else "error"
            raise
        finally:
            study, ledger = self._study, self._study.ledger
            runs = ledger.successes
            self.estimator_, self.sampler_ = study.learner.estimator, study.sampler
            self.X_, self.y_ = ledger.inputs(runs), ledger.outputs(runs)
            self.sample_indices_ = np.array([run.position for run in runs], dtype=int)
            self.sample_weight_ = (
                study.weights if study.n_trained == len(runs) else np.ones(len(runs))
            )
            self.n_oracle_calls_, self.history_ = ledger.spent(), study.history
            self.pending_ = ledger.inputs(ledger.pending)
            self.failures_ = [
                {"position": run.position, "x": run.x, "cause": run.cause}
                for run in ledger.failures
            ]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_study") and self._study.learner.is_trained

    def __sklearn_clone__(self) -> Self:
        """Share the oracle: it may hold a licence, a lock or a connection."""
        detached = copy.copy(self)
        detached.oracle = None
        return super(CAS4DLRegressor, detached).__sklearn_clone__().set_params(oracle=self.oracle)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.required = self.oracle is None
        return tags


def _warn_of_failures(failures: list[Run]) -> None:
    if failures:
        causes = Counter(str(run.cause)[:200] for run in failures).most_common(3)
        listed = "; ".join(f"{cause} ({count})" for cause, count in causes)
        message = (
            f"{len(failures)} runs failed and were left out of training: {listed}. See failures_."
        )
        warnings.warn(message, OracleWarning, stacklevel=3)
