"""The model file: a zip archive with a format version."""

import json
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sklearn.base import BaseEstimator

from .. import __version__
from .._files import replacing
from ._classes import ModelFileError
from ._codec import Decoder, Encoder

FORMAT = "sklearn_cas4dl.model"
FORMAT_VERSION = 1


def save(model: BaseEstimator, path: str | os.PathLike[str]) -> None:
    """Save an estimator as arrays and JSON. An earlier file is replaced only by a whole new one.

    Parameters
    ----------
    model : estimator
        Any of this package's, fitted or not, alone or in a Pipeline. Code is left out: the
        oracle, ``extra_dictionary`` and skorch callbacks.
    path : str or path-like
        The file to write.
    """
    if not isinstance(model, BaseEstimator):
        raise TypeError(f"save(model, path) takes the estimator first; got {model!r:.80}.")
    encoder = Encoder()
    document = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps(document | {"model": encoder.encode(model)}, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("model.json", text, zipfile.ZIP_DEFLATED)
        archive.writestr("arrays.bin", encoder.data)


def load(path: str | os.PathLike[str], *, trusted: Iterable[type] = ()) -> Any:
    """Load what `save` wrote, running no code from the file. It needs no GPU.

    Parameters
    ----------
    path : str or path-like
        The file.
    trusted : list of classes, optional
        Your own estimator classes, if the model holds any.

    Returns
    -------
    estimator
        To go on learning, use ``ask`` and ``tell``, or set ``oracle``, ``warm_start=True`` and a
        larger ``n_samples``, then call ``fit``.
    """
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read("model.json"))
                _check_format(document, path)
                return Decoder(archive.read("arrays.bin"), trusted).decode(document["model"])
        except (ModelFileError, MemoryError):
            raise
        except Exception as error:  # damage can surface as nearly any exception
            raise ModelFileError(
                f"{path} is damaged, or was not written by sklearn_cas4dl.save ({error!r}). "
                "Restore a copy, or fit again from the study's journal."
            ) from error


def _check_format(document: dict[str, Any], path: object) -> None:
    if document["format"] != FORMAT:
        raise ValueError(f"format {document['format']!r}")
    if document["version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has model format {document['version']}, newer than this release's "
            f"{FORMAT_VERSION}. Upgrade sklearn_cas4dl."
        )
