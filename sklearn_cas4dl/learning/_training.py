"""The step that follows the runs: train the learner, record the round, and answer anew."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.typing import Array
from ._arguments import KnownResults
from ._history import BatchErrors, count_runs, keep_forecasts, score_new_runs, summarize
from ._learning_curve import history_entries
from ._output_errors import measure_output_errors
from ._plausibility import can_estimate_error, fail_fill_values
from ._strategy import Strategy
from ._study import OVERFLOW, Study

# A result that overflows is learned as the largest of the others, or as this if that is more.
OVERFLOW_STAND_IN = 1e30


@dataclass
class StudyTrainer:
    """Keeps a study's learner, history and answer up to date, during one call of the estimator."""

    study: Study
    strategy: Strategy
    target_error: float | None
    count_repeats: bool = False
    validation: KnownResults | None = None
    on_fill_value: str = "fail"
    is_finished: bool = field(default=False, init=False)  # the last round was a final one

    def judge_fill_values(self) -> None:
        """Decide anew which results are a solver's code for failure."""
        if self.on_fill_value == "fail":
            fail_fill_values(self.study, has_goal=self._has_goal)
        else:
            for run in self.study.dataset.runs:
                run.fill_value = None

    @property
    def _has_goal(self) -> bool:
        return self.strategy.error_key == "goal_error"

    def end_round(self, oracle_seconds: float, is_final: bool) -> None:
        """Train on the results that have come, add a record to the history, and answer anew."""
        study = self.study
        self.judge_fill_values()
        if is_final or self.strategy.is_training_due():
            start = time.perf_counter()
            batch_errors = self.update_learner()
            train_seconds = time.perf_counter() - start
            on_whole_grid = is_final or self.count_repeats or self.strategy.needs_sampler
            record = self._summarize(batch_errors, on_whole_grid)
        else:
            self.strategy.review_results()
            keep_forecasts(study)
            train_seconds = 0.0
            record = study.history[-1] | count_runs(study) | {"batch_error": np.nan}

        record["oracle_seconds"] = oracle_seconds
        record["train_seconds"] = train_seconds
        study.history.append(record)
        self.is_finished = is_final
        self.strategy.update_answer(is_final)

    def _summarize(self, batch_errors: BatchErrors, on_whole_grid: bool) -> dict[str, Any]:
        study = self.study
        record = summarize(study, batch_errors, self.validation, on_whole_grid)
        if study.dataset.successes:
            record |= history_entries(measure_output_errors(study, self._has_goal))
        return record

    def update_learner(self) -> BatchErrors:
        """Fit the learner to all successful runs. Return its errors on the new ones before that."""
        study = self.study
        dataset = study.dataset
        self.judge_fill_values()
        if study.must_restart:
            study.restart()
        runs = dataset.successes
        if not runs:
            return BatchErrors()
        assert dataset.outputs is not None

        self.strategy.review_results()
        draws = np.array([run.draws for run in runs], dtype=np.float64)
        weights = self.strategy.weigh(draws)
        batch_errors = score_new_runs(study, weights)

        study.focus_learner()
        study.sampler_is_current = False
        study.cached_widening = None
        X = dataset.inputs(runs)
        Y = _without_overflow(dataset.results(runs))
        study.learner.fit_estimator(X, Y, weights, dataset.outputs, dataset.gradients(runs))
        for run, weight in zip(runs, weights.tolist(), strict=True):
            run.weight = weight
        return batch_errors

    def meets_target(self) -> bool:
        """The first round never does: its estimate rests on a handful of held-out points."""
        if self.target_error is None or len(self.study.history) < 2:
            return False
        if not can_estimate_error(self.study):
            return False
        if self._estimated_error() <= self.target_error:
            self.finish()  # a goal works harder at a final answer, which may change its error
        return self._estimated_error() <= self.target_error

    def _estimated_error(self) -> float:
        return float(self.study.history[-1].get(self.strategy.error_key, np.inf))

    def finish(self) -> None:
        """Make the last round a final one after all, with the learner and the answer up to date."""
        study = self.study
        if self.is_finished:
            return
        if study.is_behind:
            batch_errors = self.update_learner()
            if study.history:
                record = self._summarize(batch_errors, on_whole_grid=True)
                study.history[-1].update(record)
        if study.learner.is_trained:
            study.fit_sampler()
        self.is_finished = True
        self.strategy.update_answer(is_final=True)


def _without_overflow(Y: Array) -> Array:
    """Cap results that would crash the learner, at this training and at every resumption."""
    is_ordinary = np.abs(Y) <= OVERFLOW
    if not is_ordinary.any():
        return Y
    cap = np.abs(Y[is_ordinary]).max(initial=OVERFLOW_STAND_IN)
    return Y.clip(-cap, cap)
