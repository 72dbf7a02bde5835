"""`save` and `load`."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.typing import Array
from ..learning import Dataset, Learner, freeze
from ..migrations.format_1_models import read_format_1
from ..migrations.retired_records import RETIRED_RECORDS
from ..predictive import last_step
from ..storage import (
    ARRAYS,
    Archive,
    Decoder,
    Encoder,
    Record,
    is_estimator,
    open_archive,
    write_archive,
)
from ..surrogate import SURROGATE_DOCUMENT, NoSurrogate, Surrogate, read_surrogate
from ..tables import Columns
from ._records import all_records, runs_of, training_points
from ._sharing import Sharing

RUNS, STATE = "runs.json", "state.json"

PROBES = 8
# Of an output's size. Another processor rounds otherwise in rebuilding, and kernels magnify that.
TOLERANCE = 1e-4


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Save an estimator as arrays and JSON. An earlier file is replaced only by a whole new one.

    Parameters
    ----------
    model : estimator or Surrogate
        Any of this package's, fitted or not, alone or in a Pipeline. Code is left out: the oracle
        and, with a warning, ``extra_dictionary``, skorch callbacks, a goal's ``constraint`` and a
        ``baseline`` that is a plain function. Failures' causes lose their absolute paths and the
        values of ``env``, and an absolute ``journal`` is stored by the way to it from ``path``.
    path : str or path-like
        The file to write.
    """
    if not (is_estimator(model) or isinstance(model, Surrogate)):
        raise TypeError(f"save(model, path) takes the estimator first; got {model!r:.80}.")
    oracle = getattr(last_step(model), "oracle", None)
    encoder = Encoder(Sharing(path, oracle).records())
    surrogate, probes = describe(model)
    documents = {
        SURROGATE_DOCUMENT: encoder.encode(surrogate),
        RUNS: encoder.encode(runs_of(model)),
        STATE: {"model": encoder.encode(model), "probes": encoder.encode(probes)},
    }
    write_archive(path, documents, encoder.data)
    if "baseline" in encoder.left_out:  # one warning does for the fit's copy of it too
        encoder.left_out.pop("trained_baseline", None)
    for name, code in encoder.left_out.items():
        if name != "oracle":
            warnings.warn(f"{name} is code and is not saved; {code.advice}.", stacklevel=2)


def load(
    path: str | os.PathLike[str],
    *,
    trusted: Iterable[type] = (),
    baseline: Any = None,
) -> Any:
    """Load what `save` wrote, running no code from the file. It needs no GPU.

    Parameters
    ----------
    path : str or path-like
        The file.
    trusted : list of classes, optional
        Your own estimator classes, if the model holds any.
    baseline : callable or regressor, optional
        The committee's ``baseline``, if `save` warned that it was left out. Without it the model
        opens, with its runs, but cannot predict.

    Returns
    -------
    estimator
        To go on learning, use ``ask`` and ``tell``, or set ``oracle``, ``warm_start=True`` and a
        larger ``n_samples``, then call ``fit``.

    See Also
    --------
    Surrogate.load : Reads the fitted function alone, without torch or scikit-learn.
    """
    if not (baseline is None or callable(baseline) or hasattr(baseline, "predict")):
        raise TypeError(f"baseline must be the one that was left out; got {baseline!r:.80}.")
    trusted = list(trusted)
    if not all(isinstance(cls, type) for cls in trusted):
        raise TypeError(f"trusted must list classes, not names or instances; got {trusted!r:.80}.")
    with open_archive(path) as archive:
        if archive.version == 1:
            return read_format_1(archive, trusted)
        return _read_model(archive, [*Sharing(path).records(), *RETIRED_RECORDS], trusted, baseline)


def load_runs(path: str | os.PathLike[str]) -> Dataset | None:
    """Read a saved study's runs alone, or return None if the file holds no study."""
    with open_archive(path) as archive:
        if archive.version == 1:
            return runs_of(read_format_1(archive, ()))
        decoder = Decoder(archive.read(ARRAYS), all_records())
        read_surrogate(archive, decoder)  # The runs may refer to its columns.
        runs = decoder.decode(archive.document(RUNS))
    if not isinstance(runs, Dataset):
        return None
    return runs


def freeze_format_1(archive: Archive) -> Surrogate | NoSurrogate:
    return describe(read_format_1(archive, ()))[0]


def _read_model(
    archive: Archive, records: list[Record], trusted: Iterable[type], baseline: Any
) -> Any:
    decoder = Decoder(archive.read(ARRAYS), records, trusted, baseline)
    surrogate = read_surrogate(archive, decoder)
    decoder.decode(archive.document(RUNS))  # the state refers to them
    state = archive.document(STATE)
    model = decoder.decode(state["model"])
    if model is not surrogate or isinstance(model, NoSurrogate):
        if not is_estimator(model):
            raise ValueError(f"it holds a {type(model).__name__}, not an estimator")
        check_agreement(model, surrogate, decoder.decode(state["probes"]))
    return model


# The fitted function that is stored beside a model, and the check that the two agree


def describe(model: Any) -> tuple[Surrogate | NoSurrogate, Array | None]:
    """Return the model's function, or why it has none, and a few encoded points to check it at."""
    if isinstance(model, Surrogate):
        return model, None
    try:
        surrogate, points = _frozen(model)
    except (TypeError, ValueError) as error:
        return NoSurrogate(str(error)), None
    return surrogate, points[:: -(-len(points) // PROBES)].copy()


def check_agreement(model: Any, stored: Surrogate | NoSurrogate, probes: Array) -> None:
    if isinstance(stored, NoSurrogate):
        return
    try:
        rebuilt, _ = _frozen(model)
    except TypeError:
        # Files of 0.3 may hold the frozen form of a transformer that is not known by name.
        found = np.reshape(model.predict(stored.columns.decode(probes)), (len(probes), -1))
    else:
        if (rebuilt.columns, rebuilt.outputs) != (stored.columns, stored.outputs):
            raise ValueError("its training state and its surrogate have other inputs or outputs")
        with np.errstate(all="ignore"):
            found = rebuilt.piece(probes)
    with np.errstate(all="ignore"):
        expected = stored.piece(probes)
        allowed = TOLERANCE * np.nan_to_num(np.abs(expected)).max(0)
        if not np.isclose(found, expected, 0, allowed, equal_nan=True).all():
            raise ValueError("its training state does not predict what its surrogate does")


def _frozen(model: Any) -> tuple[Surrogate, Array]:
    """Return the function, and the encoded points that it was fitted at."""
    if hasattr(model, "steps"):
        return _frozen_pipeline(model)
    if not hasattr(model, "freeze"):
        raise TypeError(f"A {type(model).__name__} cannot be frozen.")
    surrogate = model.freeze()
    if dataset := runs_of(model):
        return surrogate, dataset.inputs(dataset.successes)
    return surrogate, training_points(model)


def _frozen_pipeline(pipeline: Any) -> tuple[Surrogate, Array]:
    """A Pipeline keeps no inputs, so its last step's are traced back through the transformers."""
    inner, points = _frozen(pipeline[-1])
    if len(pipeline) == 1:
        return inner, points
    head, names = pipeline[:-1], getattr(pipeline, "feature_names_in_", None)
    refusal = TypeError(
        "This Pipeline's transformers cannot be inverted, so they cannot be folded in. Save its "
        "last step, or make the Pipeline the `estimator` of a CAS4DLRegressor."
    )
    if not hasattr(head, "inverse_transform"):
        raise refusal
    table = head.inverse_transform(inner.columns.decode(points))
    columns = Columns.of(table)
    inputs, columns.names = columns.encode(table), None if names is None else list(names)
    columns.library = "numpy" if names is None else "pandas"
    learner = Learner(pipeline, columns)
    with np.errstate(all="ignore"):
        returned = inner.columns.encode(learner.features(inputs))
    if not np.isclose(returned, points, 1e-6, 1e-6 * np.ptp(points, axis=0)).all():
        raise refusal
    return freeze(learner, inputs, inner.outputs), inputs
