"""The report's sections."""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import __version__, plotting
from .._core.files import replacing
from .._core.validation import import_extra
from ..oracles._outcome import group_causes
from ._findings import Finding, find, sensitivities
from ._html import Html, document, image, join, note, table, tag
from ._verdict import LITTLE_LEARNED, describe_bars, describe_error, describe_runs, describe_trend

PLOTTED_OUTPUTS = 12
SHOWN_CAUSES = 20
SHOWN_CURVES = 12
CAUSE_CHARACTERS = 1000
GOAL_DISPLAYS = {
    "Exceedance": ["ExceedanceDisplay"],
    "Optimum": ["OptimumDisplay"],
    "Calibration": ["CalibrationDisplay", "CalibrationFitDisplay"],
}


def write_report(model: Any, path: str | os.PathLike[str], *, title: str = "Study") -> None:
    """Write one self-contained HTML page on how far a study can be trusted.

    It opens with a verdict. Then come the predictions made before training against the results,
    the error by round, the sensitivities, the failures by cause, and the goal's answer. It makes
    no run, and needs matplotlib.

    Parameters
    ----------
    model : CAS4DLRegressor
        A fitted study, from `fit`, from `tell` or from a file.
    path : str or path-like
        The file to write.
    title : str, default="Study"
        The page's heading.
    """
    import_extra("matplotlib", "plot")
    findings = find(model)
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has the name
        sections = [
            tag("h1", title),
            *_verdict(model, findings),
            *_validation(model, findings[:PLOTTED_OUTPUTS]),
            *_history(model),
            *_sensitivities(model, findings[:PLOTTED_OUTPUTS]),
            *_failures(model),
            *_goal(model),
            note(f"Written by sklearn_cas4dl {__version__}."),
        ]
        file.write(document(title, sections).encode(errors="backslashreplace"))


def _axes(n_columns: int, width: float, height: float) -> Any:
    """Without pyplot, whose open figures and backend belong to the user."""
    figure = import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    return figure.subplots(1, n_columns)


def _verdict(model: Any, findings: list[Finding]) -> Iterator[Html]:
    yield tag("h2", "Verdict")
    yield tag("p", describe_runs(model))
    for f in findings:
        is_bad = f.bars_held is False or f.error > LITTLE_LEARNED * f.spread
        kind = "bad" if is_bad else "good" if f.bars_held else "plain"
        text = f": {describe_error(f)} {describe_bars(f)}"
        yield tag("p", tag("strong", f.name), text, class_=kind)
    yield tag("p", describe_trend(model.history_), class_="plain")
    yield note(
        "Errors are root mean squares over the pool, in each output's units. Its size is its own "
        "root mean square, and its spread its standard deviation. None of this holds outside the "
        "pool or where runs fail."
    )


def _validation(model: Any, findings: list[Finding]) -> Iterator[Html]:
    yield tag("h2", "Predictions against results")
    if not (predicted := [f for f in findings if np.isfinite(f.mean).any()]):
        yield tag("p", "No run was predicted before training: that takes a second round.")
        return
    yield note(
        "Each run was predicted before the model saw its result; later runs are lighter. Runs are "
        "chosen where the model is least sure, so these errors exceed those at typical points."
    )
    for f in predicted:
        display = plotting.ValidationDisplay(f.results, f.mean, f.std, f.name)
        yield tag("h3", f.name)
        yield image(display.plot(_axes(2, 9.2, 3.3)).figure_, f"Predictions of {f.name}")
        if len(f.positions) > 1 and model.y_.ndim == 2:
            yield _curves(f)


def _curves(finding: Finding) -> Html:
    ax, rows = _axes(1, 9.2, 3), np.flatnonzero(np.isfinite(finding.mean).all(1))[-SHOWN_CURVES:]
    results = ax.plot(finding.results[rows].T, color="0.7", linewidth=2.5)
    predictions = ax.plot(finding.mean[rows].T, color="C0", linewidth=1, linestyle="--")
    labels = [f"The last {len(rows)} runs", "Predicted before the run"]
    ax.figure.legend(results[:1] + predictions[:1], labels, loc="outside upper right", ncols=2)
    ax.set_xlabel("Point of the curve")
    ax.set_ylabel(finding.name, parse_math=False)
    return image(ax.figure, f"The last curves of {finding.name}, and their predictions")


def _history(model: Any) -> Iterator[Html]:
    yield tag("h2", "Error by round")
    if not (rounds := [r for r in model.history_ if 0 < r["error_estimate"] < np.inf]):
        yield tag("p", "No round has an estimate of the error.")
        return
    display = plotting.HistoryDisplay({"": rounds}, "error_estimate").plot(_axes(1, 6, 3.2))
    display.ax_.set(xlabel="Runs", ylabel="Estimated relative error")
    yield image(display.figure_, "The estimated error against the number of runs")
    yield note("The learner's estimate after each round, for all outputs together.")


def _sensitivities(model: Any, findings: list[Finding]) -> Iterator[Html]:
    yield tag("h2", "Sensitivities")
    found = sensitivities(model, findings)
    yield note(
        "Sobol indices of the surrogate, good to a few points: the share of each output's variance "
        "that an input explains, with its interactions and alone."
    )
    for caution in found.cautions:
        yield tag("p", caution, class_="bad")
    for name, (first, total) in found.shares.items():
        rows = [
            (
                found.inputs[j],
                join([tag("meter", value=f"{total[j]:.3f}"), f"{total[j]:.0%}"]),
                f"{first[j]:.0%}",
            )
            for j in np.argsort(-total, kind="stable")
        ]
        yield tag("h3", name)
        yield table(["Input", "With interactions", "Alone"], rows)


def _failures(model: Any) -> Iterator[Html]:
    yield tag("h2", "Failures")
    if not (failures := {str(failure["cause"]): failure for failure in model.failures_}):
        yield tag("p", "No run failed.")
        return
    groups = group_causes(str(failure["cause"]) for failure in model.failures_)
    rows = [
        (len(group), tag("code", group[-1][:CAUSE_CHARACTERS]), _point(model, failures[group[-1]]))
        for group in groups[:SHOWN_CAUSES]
    ]
    yield table(["Runs", "The latest of this cause", "Its inputs"], rows)
    if rest := groups[SHOWN_CAUSES:]:
        yield note(f"Another {sum(map(len, rest))} runs failed from {len(rest)} other causes.")


def _point(model: Any, failure: dict[str, Any]) -> Html:
    values = np.ravel(np.asarray(failure["x"], dtype=object)).tolist()
    names = getattr(model, "feature_names_in_", [f"x{j}" for j in range(len(values))])
    texts = [f"{value:.5g}" if isinstance(value, float) else value for value in values]
    lines = (tag("div", f"{name} = {text}") for name, text in zip(names, texts, strict=False))
    return tag("div", *lines, class_="point")


def _goal(model: Any) -> Iterator[Html]:
    if (answer := getattr(model, "answer_", None)) is None:
        return
    kind = type(model.goal).__name__
    yield tag("h2", f"The goal's answer: {kind.lower()}")
    yield tag("pre", answer, class_="plain")
    for name in GOAL_DISPLAYS.get(kind, ()):
        figure = getattr(plotting, name).from_estimator(model).figure_
        import_extra("matplotlib.pyplot", "plot").close(figure)
        yield image(figure, f"The {kind.lower()} goal")
