"""`save` and `load`."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

from ..storage import (
    ARRAYS,
    Archive,
    Decoder,
    Encoder,
    is_estimator,
    open_archive,
    write_archive,
)
from ..surrogate import SURROGATE_DOCUMENT, NoSurrogate, Surrogate, read_surrogate
from ._description import check_agreement, describe
from ._format1 import read_format_1
from ._records import all_records
from ._study_records import runs_of

RUNS, STATE = "runs.json", "state.json"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Save an estimator as arrays and JSON. An earlier file is replaced only by a whole new one.

    Parameters
    ----------
    model : estimator or Surrogate
        Any of this package's, fitted or not, alone or in a Pipeline. Code is left out: the oracle
        and, with a warning, ``extra_dictionary``, skorch callbacks, a goal's ``constraint`` and a
        ``baseline`` that is a plain function.
    path : str or path-like
        The file to write.
    """
    if not (is_estimator(model) or isinstance(model, Surrogate)):
        raise TypeError(f"save(model, path) takes the estimator first; got {model!r:.80}.")
    encoder, (surrogate, probes) = Encoder(all_records()), describe(model)
    documents = {
        SURROGATE_DOCUMENT: encoder.encode(surrogate),
        RUNS: encoder.encode(runs_of(model)),
        STATE: {"model": encoder.encode(model), "probes": encoder.encode(probes)},
    }
    write_archive(path, documents, encoder.data)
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
        return _read_model(archive, trusted, baseline)


def freeze_format_1(archive: Archive) -> Surrogate | NoSurrogate:
    return describe(read_format_1(archive, ()))[0]


def _read_model(archive: Archive, trusted: Iterable[type], baseline: Any) -> Any:
    decoder = Decoder(archive.read(ARRAYS), all_records(), trusted, baseline)
    surrogate = read_surrogate(archive, decoder)
    decoder.decode(archive.document(RUNS))  # the state refers to them
    state = archive.document(STATE)
    model = decoder.decode(state["model"])
    if model is not surrogate or isinstance(model, NoSurrogate):
        if not is_estimator(model):
            raise ValueError(f"it holds a {type(model).__name__}, not an estimator")
        check_agreement(model, surrogate, decoder.decode(state["probes"]))
    return model
