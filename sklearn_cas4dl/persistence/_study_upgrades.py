"""Studies and samplers of format 1, made into today's."""

import numpy as np

from ..journal import Run
from ..learning import CAS4DLRegressor, Dataset, Grid, Learner, Study
from ..sampling import ChristoffelSampler
from ..storage import Node, restore
from ..tables import Columns, Outputs
from ._study_records import build_regressor

PARAMETERS = (
    *("estimator", "oracle", "n_samples", "sampling", "sampler", "target_error", "journal"),
    *("on_error", "retry_failed", "extra_dictionary", "count_repeats", "warm_start", "verbose"),
    "random_state",
)


def _run(old: Node) -> Run:
    return Run(
        old.x,
        old.position,
        y=None if old.y is None else np.ravel(old.y),
        cause=old.cause,
        finished=None if old.y is None and old.cause is None else 0.0,
        asked_as=old.asked_as,
        draws=old.draws,
        prior=old.prior,
    )


def _study(old: Node) -> Study:
    columns = Columns.of_floats(old.ledger.n_features, old.learner.columns)
    outputs = next((Outputs(np.shape(r.y)) for r in old.ledger.runs if r.y is not None), None)
    dataset = Dataset(columns, outputs, [_run(run) for run in old.ledger.runs])
    for run, weight in zip(dataset.successes[: old.n_trained], old.weights.tolist(), strict=True):
        run.weight = weight
    learner = Learner(
        old.learner.estimator,
        columns,
        head_is_fitted=old.learner.head_is_fitted,
        is_prepared=old.learner.is_prepared,
        is_trained=old.learner.is_trained,
    )
    grid = old.grid and Grid(old.grid.points, old.grid.measure, old.grid.positions)
    return Study(
        learner,
        dataset,
        old.sampler,
        old.sampling,
        old.seed,
        pool_sample=grid and grid.thinned(old.seed),
        sampler_is_current=old.sampler_is_current,
        sampler_has_extra=old.sampler_has_extra,
        history=old.history,
        grid=grid,
    )


def _regressor(old: Node) -> CAS4DLRegressor:
    model = CAS4DLRegressor(**{name: getattr(old, name) for name in PARAMETERS})
    attributes = model.get_params(deep=False)
    if hasattr(old, "_study") or hasattr(old, "estimator_"):
        attributes |= {
            "_study": _study(old._study),
            "stop_reason_": old.stop_reason_,
            "rejected_answers_": old.rejected_answers_,
        }
    return build_regressor(attributes)


def _sampler(old: Node) -> ChristoffelSampler:
    sampler = ChristoffelSampler(tol=old.tol, method=old.method, random_state=old.random_state)
    return restore(sampler, {name: value for name, value in vars(old).items() if name != "kind"})


UPGRADES = {"CAS4DLRegressor": _regressor, "ChristoffelSampler": _sampler}
