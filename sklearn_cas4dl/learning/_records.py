"""How a study's runs and its sample of the pool are stored. Reading them needs no torch."""

from ..journal import Run
from ..storage import (
    Field,
    Record,
    flag,
    floats,
    instance,
    integer,
    integers,
    list_of,
    number,
    optional,
    text,
)
from ..tables import Columns, Outputs
from ._dataset import OWN_STEPS, Dataset
from ._pool import Grid


def _verify_dataset(dataset: Dataset) -> None:
    size = dataset.outputs.size if dataset.outputs else None
    for run in dataset.runs:
        fits = run.y is None or run.cause is not None or run.y.size == size
        fits &= run.dy is None or run.dy.shape == (size, len(run.point))
        if not fits or len(run.x) != dataset.columns.n_features:
            raise ValueError("ledger: a run does not fit the study's inputs and outputs")


def _verify_run(run: Run) -> None:
    if run.pending != (run.y is None and run.cause is None):
        raise ValueError("run: it must have a result exactly if it has finished")


RUN_RECORDS = [
    Record(
        "run",
        Run,
        {
            "x": floats("inputs"),
            "y": optional(floats(None)),
            "cause": optional(text),
            "position": integer,
            "seconds": number,
            "finished": optional(number),
            "withdrawn": optional(text),
            "asked_as": optional(floats("inputs")),
            "oracle_x": optional(floats(None)),
            "outputs": optional(instance(Outputs)),
            "uid": text,
            "draws": integer,
            "repeat": Field(integer, default=0),
            "prior": flag,
            "weight": number,
            "round": integer,
            "forecast": optional(floats(2, None)),
            "is_wild": flag,
            "fill_value": Field(optional(number), default=None),
            "dy": Field(optional(floats(None, None)), default=None),
        },
        verify=_verify_run,
    ),
    Record(
        "ledger",
        Dataset,
        {
            "columns": instance(Columns),
            "outputs": optional(instance(Outputs)),
            "runs": list_of(instance(Run)),
            "read_at": Field(optional(text), default=OWN_STEPS),
        },
        verify=_verify_dataset,
    ),
    Record(
        "grid",
        Grid,
        {"points": floats("rows", None), "measure": floats("rows"), "positions": integers("rows")},
    ),
]
