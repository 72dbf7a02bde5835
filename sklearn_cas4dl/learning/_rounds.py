"""The loop in rounds: each batch is run to its end before the next training."""

import time

from ..journal import Choice
from ._history import describe_round
from ._loop import Loop


class RoundLoop(Loop):
    def start(self, verbose: bool | None) -> None:
        self._show_progress(self.runner.count_workers(), verbose)
        self._catch_up()

    def is_done(self) -> bool:
        return self.has_met_target or self.budget_left <= 0

    def choose_batch(self) -> Choice:
        n_workers = self.runner.count_workers()  # a cluster may have grown
        self.runner.progress.n_workers = n_workers

        # Follow the journal where it has this round, as other hardware might choose otherwise.
        replay = self.runner.replay
        if replay is not None:
            earlier_batch = replay.next_batch(self.budget_left)
            if earlier_batch is not None:
                return earlier_batch

        batch = self.choose(self.round_size(n_workers))
        if replay is not None and len(batch):
            replay.add_round(batch, start=self.spent)
        return batch

    def run_batch(self, batch: Choice) -> bool:
        if not len(batch):
            return False
        start = time.perf_counter()
        runs = self.study.dataset.enter_choice(batch)
        check_outputs = self.strategy.check_outputs if self.strategy.checks_outputs else None
        self.runner.run(runs, check_outputs)
        self.oracle_seconds = time.perf_counter() - start
        return True

    def learn_from_results(self) -> None:
        self.trainer.end_round(self.oracle_seconds, is_final=self.budget_left <= 0)

        replay = self.runner.replay
        must_go_on = replay is not None and replay.has_more_old_results
        self.has_met_target = not must_go_on and self.trainer.meets_target()

        self.runner.sync.save_warnings(self.strategy.warnings)
        self.runner.progress.end_round(describe_round(self.study.history[-1]), self.spent)
