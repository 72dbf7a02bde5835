"""A resumable runner for the paper's grid of experiments."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from .._core.files import replacing
from .._core.validation import check_option
from ..metrics import Rule, sobol_rule, sparse_grid_rule
from ._protocol import FUNCTIONS, GRID_SIZES, SCHEDULE, published_grid, published_protocol

RULES: dict[str, Callable[[int], Rule]] = {"sparse-grid": sparse_grid_rule, "sobol": sobol_rule}
FACTORS = ("function", "dim", "activation", "architecture", "sampling", "trial")


def _experiment(
    path: Path, case: dict[str, Any], n_rounds: int, rule_name: str, settings: dict[str, Any]
) -> None:
    function, rule = FUNCTIONS[case["function"]], RULES[rule_name](case["dim"])
    design = case["activation"], case["architecture"], case["sampling"]
    model = published_protocol(function, *design, n_rounds=n_rounds, random_state=case["trial"])
    model.set_params(verbose=False, **settings).fit(
        published_grid(case["dim"], case["trial"]),
        X_val=rule.points,
        y_val=function(rule.points),
        sample_weight_val=rule.weights,
    )
    with replacing(path) as file:
        file.write(json.dumps([case | record for record in model.history_]).encode())


def run_experiments(
    folder: str | os.PathLike[str],
    *,
    functions: Sequence[str] = tuple(FUNCTIONS),
    dims: Sequence[int] = tuple(GRID_SIZES),
    activations: Sequence[str] = ("relu", "tanh", "elu"),
    architectures: Sequence[tuple[int, int]] = ((5, 50), (10, 100)),
    samplings: Sequence[str] = ("christoffel", "uniform"),
    n_trials: int = 20,
    n_rounds: int = len(SCHEDULE),
    rule: str = "sparse-grid",
    settings: dict[str, Any] | None = None,
    n_jobs: int | None = None,
) -> list[dict[str, Any]]:
    """Run every combination, skipping those whose file is already in ``folder``.

    The defaults are the whole grid, 4,560 studies of 50,000 epochs; f3 is skipped at dim 1.

    Parameters
    ----------
    folder : str or path-like
        Gets a JSON file for each finished study.
    functions, dims, activations, architectures, samplings : sequence
        The grid's axes; see `published_protocol`.
    n_trials : int, default=20
        Seeds 0, 1, ... for each combination.
    n_rounds : int, default=10
        Rounds in each study.
    rule : {"sparse-grid", "sobol"}, default="sparse-grid"
        The test rule. The paper's needs Tasmanian.
    settings : dict, optional
        Departures from the protocol, for ``set_params``.
    n_jobs : int, optional
        Studies at a time, through joblib.

    Returns
    -------
    list of dict
        A record for each round of each study: its ``history_`` entry, with the true error as
        ``validation_error``, and the study's place in the grid.
    """
    check_option(rule, "rule", RULES)
    for function in functions:
        check_option(function, "functions", FUNCTIONS)
    settings, cases = settings or {}, {}
    suffix = f"{n_rounds}rounds-{rule}"
    if settings:
        suffix += "-" + hashlib.sha256(repr(sorted(settings.items())).encode()).hexdigest()[:8]
    for values in product(functions, dims, activations, architectures, samplings, range(n_trials)):
        function, dim, activation, (depth, width), sampling, trial = values
        if (function, dim) != ("f3", 1):
            name = f"{function}-d{dim}-{activation}-{depth}x{width}-{sampling}-{trial}-{suffix}"
            cases[Path(folder, f"{name}.json")] = dict(zip(FACTORS, values, strict=True))
    Path(folder).mkdir(parents=True, exist_ok=True)
    Parallel(n_jobs, batch_size=1)(
        delayed(_experiment)(path, case, n_rounds, rule, settings)
        for path, case in cases.items()
        if not path.exists()
    )
    return [record for path in cases for record in json.loads(path.read_text())]
