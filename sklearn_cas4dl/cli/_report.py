"""``cas4dl report``."""

from pathlib import Path
from typing import Any

import numpy as np

from ..learning import CAS4DLRegressor
from ..persistence import load
from ..tables import Outputs
from ._axes import output_grids
from ._console import say
from ._defaults import describe_constant_defaults
from ._formulas import ExactOutputs
from ._status import as_trained
from ._study import StudyFile


class _ModelWithFormulas(CAS4DLRegressor):
    """A fitted study that computes the outputs which follow from the inputs alone."""

    _exact: ExactOutputs
    exact_outputs_: list[str]

    def predict(self, X: Any, return_std: bool = False, **options: Any) -> Any:
        answer = super().predict(X, return_std, **options)
        mean, std = answer if return_std else (answer, np.zeros_like(answer))
        columns = self._study.dataset.columns
        inputs = dict(zip(self.feature_names_in_, columns.typed(columns.encode(X)), strict=True))
        for position, values in self._exact.at(inputs).items():
            # Where a formula is undefined, runs fail. Sobol indices need a number there too.
            is_defined = ~np.isnan(values)
            mean[is_defined, position] = values[is_defined]
            std[:, position] = 0
        return (mean, std) if return_std else mean


def load_with_formulas(study: StudyFile) -> CAS4DLRegressor:
    """Load the study's model, as the report and the verdict are to see it."""
    saved = load(study.model_file)
    saved.output_warnings_ = describe_constant_defaults(study)
    exact = ExactOutputs(study, Outputs(saved.y_.shape[1:], saved.output_names_))
    if not exact.positions:
        return saved
    model = _ModelWithFormulas()
    model.__dict__.update(vars(saved))
    model._exact = exact
    model.exact_outputs_ = list(exact.positions)
    forecasts = model.forecasts_
    is_exact = np.isin(forecasts["outputs"], list(exact.positions.values()))
    forecasts["mean"][:, is_exact] = model.y_[:, forecasts["outputs"][is_exact]]
    forecasts["std"][:, is_exact] = 0
    return model


def report(study: StudyFile, output: Path | None) -> None:
    path, trained = output or study.page, as_trained(study)
    study.refuse_to_overwrite(path)
    from ..report import write_report

    known = trained.settings["inputs"] | trained.settings["outputs"]
    model = load_with_formulas(trained)
    write_report(
        model,
        path,
        title=study.title,  # wording needs no new training, so it comes from today's file
        units={name: unit for name, unit in study.units.items() if name in known},
        inputs=trained.pool_inputs(),
        grids=output_grids(trained, model),
    )
    say(f"The report is in {path}")
