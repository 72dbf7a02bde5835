"""CommitteeRegressor."""

from functools import partial
from typing import Any, Self

import numpy as np
import torch
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import TorchRegressor, evaluate, resolve_device
from .._norms import check_inner_product, relative_gram, squared_norms
from .._posterior import SumPosterior
from .._rows import among, row_keys
from .._scaling import Scaling
from .._typing import Array, Posterior, Seed
from .._validation import check_count, check_positive, check_weights, draw_seed
from ._inputs import Inputs, average_replicates, choose_scaling
from ._member import Lesson, Network
from ._modes import Modes, Recombination, decompose, rank_for
from ._panel import Panel
from ._roster import Roster, tier_of
from ._threads import count_workers, run_all

NEGLIGIBLE = 0.3  # modes that add up to this share of the leading ones' error are not learned


class CommitteeRegressor(TorchRegressor):
    """Gauss-Newton networks, kernels and sparse polynomials, weighted by their held-out errors.

    This is the default learner of `CAS4DLRegressor`, and works alone on a table of runs. It is
    meant for up to a few thousand rows; beyond that, use `DNNRegressor`.

    Parameters
    ----------
    n_networks : int, default=3
        Networks for each output. At each warm start a fresh one replaces the worst.
    hybrid : bool, default=True
        Add the kernel and polynomial members.
    inner_product : matrix of shape (n_outputs, n_outputs), optional
        The Gram matrix, dense or sparse, of the norm in which a field is reduced and its error
        estimated, such as a mass matrix. A vector stands for a diagonal.
    pod_tol : float, default=1e-8
        More than four outputs are reduced to the modes that leave out at most this share of their
        variation. Modes too small to affect the error are dropped sooner.
    n_jobs : int, optional
        Members trained at a time, in threads. By default, one below 250 rows, where that is
        faster, and as many as torch has threads from there on. It does not change the result.
    device : str, default="auto"
        Where the networks train and predictions run; ``"auto"`` takes CUDA where there is one.
    warm_start : bool, default=False
        If the rows include all earlier ones, test the members on the new rows and continue them.
    random_state : int, Generator or RandomState, optional
        Seeds the networks and the held-out rows.

    Attributes
    ----------
    error_estimate_ : float
        The estimated relative L2 error against new runs, noise included.
    members_ : list of list of (str, float)
        For each output or mode, its members' names and weights.
    n_modes_ : int
        Scalar functions learned.
    device_ : str
        The device in use.
    n_features_in_ : int
        Number of inputs.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import CommitteeRegressor
    >>> X = np.random.default_rng(0).uniform(size=(40, 2))
    >>> model = CommitteeRegressor(random_state=0).fit(X, X[:, 0] * np.exp(X[:, 1]))
    >>> model.predict([[0.5, 0.5]]).round(3)
    array([0.824])
    """

    _pool: Inputs | None
    _scaling: Scaling
    _panels: list[Panel]
    _modes: Modes | None
    _arrivals: Array  # keys of the training rows, in the order in which they came

    def __init__(
        self,
        n_networks: int = 3,
        *,
        hybrid: bool = True,
        inner_product: Any = None,
        pod_tol: float = 1e-8,
        n_jobs: int | None = None,
        device: str = "auto",
        warm_start: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.n_networks = n_networks
        self.hybrid = hybrid
        self.inner_product = inner_product
        self.pod_tol = pod_tol
        self.n_jobs = n_jobs
        self.device = device
        self.warm_start = warm_start
        self.random_state = random_state

    def prepare(
        self, pool: ArrayLike, sample_weight: ArrayLike | None = None, n_samples: int = 1
    ) -> Self:
        """Check the settings, and take ``pool`` as the inputs' distribution for warm starts."""
        self._check_settings(None)
        validate_data(self, pool)
        self._start()
        self._planned_rows = int(n_samples)
        return self.focus(pool, sample_weight)

    def focus(self, pool: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Measure errors over this sample of the inputs from the next warm start on."""
        points = validate_data(self, pool, dtype=np.float64, reset=False)
        self._pool = Inputs.of(points, check_weights(sample_weight, len(points)), self._seed)
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train the members and weigh them.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            Inputs.
        y : array-like of shape (n_points,) or (n_points, n_outputs)
            Outputs.
        sample_weight : array-like of shape (n_points,), optional
            A weight of k counts as k copies of the row.

        Returns
        -------
        self
        """
        warm = self.warm_start and hasattr(self, "_panels")
        points, Y, weights = self._check_training_set(X, y, sample_weight, reset=not warm)
        gram = self._check_settings(Y.shape[1])
        if not warm:
            self._start()
        inputs = self._pool or Inputs.of(points, weights, self._seed)
        scaling = choose_scaling(inputs, points, weights, self._scaling if self._panels else None)
        points, Y, weights = average_replicates(scaling.apply(points), Y, weights)
        keys, panels, modes, seen = row_keys(points), self._panels, self._modes, self._arrivals
        same_outputs = modes is not None and len(modes.center) == Y.shape[1]
        if not (same_outputs and scaling is self._scaling and among(seen, keys).all()):
            panels, modes, seen = [], None, seen[:0]
        rng = np.random.default_rng([self._seed, len(points)])
        new = rng.permutation(np.flatnonzero(~among(keys, seen)))
        workers = count_workers(self.n_jobs, len(points))
        if modes is not None and len(new):
            columns = zip(panels, modes.coefficients(Y[new]).T, strict=True)
            tests = [partial(panel.tested, points[new], column) for panel, column in columns]
            panels = run_all(tests, workers)
        arrivals = np.append(seen, keys[new])
        n_latest = max(len(new) * (len(new) <= len(seen)), len(keys) // 4) * (len(keys) > 3)
        by_key = np.argsort(keys)
        latest = by_key[np.searchsorted(keys, arrivals[len(keys) - n_latest :], sorter=by_key)]
        modes = decompose(Y, weights, gram, self.pod_tol, modes)
        reference, measure = inputs.reference_for(points, weights, scaling)
        lessons = [
            Lesson(points, column.copy(), weights, latest, reference, measure)
            for column in modes.coefficients(Y).T
        ]
        roster = Roster(self.n_networks, self.hybrid, scaling.apply(inputs.box), self.device_, rng)
        panels = self._train(panels, lessons, modes, roster, workers)
        self._panels, self._modes, self._arrivals = panels, modes.leading(len(panels)), arrivals
        self._scaling = scaling
        self._summarize(Y, lessons[0], gram)
        return self

    def dictionary(self, X: ArrayLike) -> Array:
        """Evaluate the leading network's last hidden layer, a constant, and each member in use."""
        points = validate_data(self, X, dtype=np.float64, reset=False)
        if not self.__sklearn_is_fitted__() and (pool := getattr(self, "_pool", None)):
            return np.column_stack([np.ones(len(points)), pool.scaling.apply(points)])
        check_is_fitted(self)
        points = self._scaling.apply(points)
        panel = self._panels[0]
        ranked = [panel.members[i].model for i in np.argsort(-panel.weights, kind="stable")]
        hidden = [m.regressor.dictionary(points) for m in ranked if isinstance(m, Network)][:1]
        members = [member.predict(points) for _, member in panel.voters]
        return np.column_stack([*hidden, np.ones(len(points)), *members])

    def posterior(self) -> Posterior:
        """Return the uncertainty of the outputs or modes that hold most of the error."""
        check_is_fitted(self)
        shares = self._importance * [panel.squared_error for panel in self._panels]
        worst = [k for k in np.argsort(-shares)[:4] if shares[k] >= shares.max() / 20]
        terms = [(self._importance[k], self._panels[k].posterior()) for k in worst]
        return SumPosterior(terms, self._scaling.apply)

    def _check_settings(self, n_outputs: int | None) -> Any:
        check_count(self.n_networks, "n_networks", minimum=0 if self.hybrid else 1)
        check_positive(self.pod_tol, "pod_tol")
        effective_n_jobs(self.n_jobs)
        self.device_ = resolve_device(self.device)
        return check_inner_product(self.inner_product, n_outputs)

    def _start(self) -> None:
        self._seed = draw_seed(self.random_state)
        self._pool = None
        self._planned_rows = 0
        self._panels = []
        self._modes = None
        self._arrivals = np.empty(0, dtype=np.uint64)

    def _train(
        self, panels: list[Panel], lessons: list[Lesson], modes: Modes, roster: Roster, workers: int
    ) -> list[Panel]:
        """Train the large modes, and then as many small ones as their error makes worthwhile."""
        early = len(lessons[0].y) < 0.6 * self._planned_rows
        sizes = modes.sizes / (modes.sizes[0] or 1.0)
        tiers = [tier_of(k, size, early) for k, size in enumerate(sizes)]
        tiers[0], panels = 0, panels + [Panel()] * len(lessons)

        def train(indices: range) -> list[Panel]:
            teams = {k: roster.members(panels[k], lessons[k], tiers[k]) for k in indices}
            jobs = [
                partial(member.trained, lessons[k], effort)
                for k, team in teams.items()
                for member, effort in zip(
                    team, roster.efforts(panels[k], team, lessons[k], tiers[k]), strict=True
                )
            ]
            done = iter(run_all(jobs, workers))
            teams = {k: [next(done) for _ in team] for k, team in teams.items()}
            seatings = [partial(panels[k].seated, team, lessons[k]) for k, team in teams.items()]
            return run_all(seatings, workers)

        large = train(range(sum(tier < 2 for tier in tiers)))
        variation = sum(lesson.y.var() for lesson in lessons) + 1e-300
        error = np.sqrt(sum(panel.squared_error for panel in large) / variation)
        return large + train(range(len(large), rank_for(modes.sizes, NEGLIGIBLE * error)))

    def _summarize(self, Y: Array, lesson: Lesson, gram: Any) -> None:
        assert self._modes is not None
        missed, predicted = self._modes.missed(Y), evaluate(self._module()[1], lesson.reference)
        gram = relative_gram(np.vstack([predicted, Y]), lesson.measure, gram)
        self._importance = squared_norms(self._modes.shapes, gram)
        self._missed_variance = np.mean(missed**2, axis=0)
        learned = self._importance @ [panel.squared_error for panel in self._panels]
        self.error_estimate_ = float(np.sqrt(abs(learned + squared_norms(missed, gram).mean())))
        self.n_modes_ = len(self._panels)
        self.members_ = [
            [(m.label, float(w)) for m, w in zip(panel.members, panel.weights, strict=True)]
            for panel in self._panels
        ]

    def _module(self) -> torch.nn.Sequential:
        assert self._modes is not None
        outputs = Recombination([panel.module() for panel in self._panels], self._modes)
        return torch.nn.Sequential(self._scaling.apply_module(), outputs)

    def _std(self, X: Array) -> Array:
        assert self._modes is not None
        points = self._scaling.apply(X)
        variances = np.column_stack([panel.variance(points) for panel in self._panels])
        total = variances @ self._modes.shapes**2
        total += self._missed_variance
        return np.sqrt(total, out=total)

    def __sklearn_is_fitted__(self) -> bool:
        return bool(getattr(self, "_panels", None))
