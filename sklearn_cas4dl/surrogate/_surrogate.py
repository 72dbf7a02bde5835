"""Surrogate, and reading one from a model file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.files import replacing
from .._core.rows import in_chunks
from .._core.typing import Array
from ..storage import (
    ARRAYS,
    Archive,
    Decoder,
    Field,
    ModelFileError,
    Record,
    floats,
    instance,
    open_archive,
    optional,
    text,
)
from ..tables import Columns, Outputs
from ._c import c_source
from ._piece import Piece, check_extent
from ._records import PART_RECORDS
from ._variables import Variables

if TYPE_CHECKING:
    import torch

GRADIENT_ROWS = 256
SURROGATE_DOCUMENT = "surrogate.json"


class Surrogate:
    """A fitted function alone, as plain arrays. It needs neither torch nor scikit-learn.

    Get one from a fitted regressor's ``freeze()``, or from `Surrogate.load`. It never changes, so
    threads may share it. It has no error bars; those need the regressor.

    Parameters
    ----------
    piece : Piece
        The function, from encoded rows to flat outputs; see :doc:`/reference/model_file`.
    columns : Columns
        The inputs' ``names``, ``kinds`` and ``levels``.
    outputs : Outputs
        The ``shape`` and ``names`` of one run's outputs.
    seen : ndarray of shape (n_points, n_features), optional
        Encoded rows that span the inputs. Their least and greatest values are kept, as ``extent``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_cas4dl import CommitteeRegressor
    >>> X = np.random.default_rng(0).uniform(size=(20, 2))
    >>> surrogate = CommitteeRegressor(0).fit(X, X[:, 0] * X[:, 1]).freeze()
    >>> surrogate.gradient([[0.5, 0.2]]).round(3)
    array([[0.2, 0.5]])
    """

    extent: Array | None = None  # which an older pickle lacks

    def __init__(
        self, piece: Piece, columns: Columns, outputs: Outputs, seen: Array | None = None
    ) -> None:
        check_extent(piece)
        if (width := piece.width(columns.n_features)) != outputs.size:
            raise ValueError(f"The piece gives {width} columns for {outputs.size} outputs.")
        self.piece, self.columns, self.outputs = piece, columns, outputs
        if seen is not None and seen.shape[1] != columns.n_features:
            raise ValueError(f"seen has {seen.shape[1]} columns for {columns.n_features} inputs.")
        self.extent = None if seen is None else np.array([seen.min(0), seen.max(0)])

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Surrogate":
        """Read the fitted function from a file that `save` wrote, and none of its training state.

        Parameters
        ----------
        path : str or path-like
            The file. One of format 1 has to be loaded whole, which imports torch and scikit-learn.

        Returns
        -------
        Surrogate
        """
        with open_archive(path) as archive:
            if archive.version == 1:  # which holds only the estimator
                from ..persistence import freeze_format_1

                surrogate = freeze_format_1(archive)
            else:
                decoder = Decoder(archive.read(ARRAYS), SURROGATE_RECORDS)
                surrogate = read_surrogate(archive, decoder)
        if isinstance(surrogate, NoSurrogate):
            raise ModelFileError(
                f"{path} holds no surrogate; open it with sklearn_cas4dl.load. {surrogate.reason}"
            )
        return surrogate

    def predict(self, X: Any) -> Array:
        """Predict the outputs, in float64.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_points, n_features)
            Where to predict. Named columns are matched by name.

        Returns
        -------
        ndarray of shape (n_points, ...)
        """
        points = self.columns.encode(X)
        values = in_chunks(self.piece, points)
        return self.outputs.shaped(values.copy() if values is points else values)

    def gradient(self, X: Any) -> Array:
        """Differentiate the prediction exactly, in the user's units.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_points, n_features)
            Where to differentiate.

        Returns
        -------
        ndarray of shape (n_points, ..., n_features)
            The inputs are in the order of ``columns``. A category has no derivative, and gets 0.
        """
        slopes = in_chunks(self._jacobian, self.columns.encode(X), GRADIENT_ROWS)
        return slopes.reshape(len(slopes), *self.outputs.shape, self.columns.n_features)

    def _jacobian(self, points: Array) -> Array:
        directions = np.eye(points.shape[1])
        directions[self.columns.categories] = 0
        return self.piece.differentiate(points, np.tile(directions, (len(points), 1, 1)))[1].mT

    def to_c(
        self,
        path: str | os.PathLike[str],
        name: str = "surrogate",
        *,
        units: Mapping[str, str] | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """Write one C99 file that defines ``void name(const double *x, double *y)``.

        It needs only libm, allocates nothing and keeps no state. Its first comment lists the
        inputs in order, with their ranges or levels, and the outputs.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        name : str, default="surrogate"
            The function's name, which C and its library must not have taken. The file exports
            no other.
        units, ranges : dict, optional
            As for `to_fmu`. They go into that comment.
        """
        variables = Variables.of(self.columns, self.outputs, self.extent, ranges or {}, units or {})
        source = c_source(self.piece, variables, name)
        with replacing(path) as file:
            file.write(source.encode())

    def to_fmu(
        self,
        path: str | os.PathLike[str],
        *,
        units: Mapping[str, str] | None = None,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """Write an FMI 2.0 unit for model exchange and co-simulation, as for Simulink or Modelica.

        It holds its C source, and a binary for this platform. Without a C compiler it holds only
        the source, and a warning says so.

        Parameters
        ----------
        path : str or path-like
            The file to write, such as ``"wing.fmu"``. The unit is named after it.
        units : dict, optional
            The units of inputs and outputs, by name.
        ranges : dict, optional
            ``(low, high)`` of numeric inputs, by name. By default, what the model has seen,
            rounded outwards.
        """
        from ._fmu import write_fmu

        variables = Variables.of(self.columns, self.outputs, self.extent, ranges or {}, units or {})
        write_fmu(path, self.piece, variables)

    def to_torch(self) -> "torch.nn.Module":
        """Export a float64 module on the CPU, which can be traced, exported or moved to a GPU.

        Returns
        -------
        torch.nn.Module
            It maps a tensor of shape (n_points, n_features) to what `predict` returns. A category
            is given as its level's position in ``columns.levels``. It warns in lower precision.
        """
        from ._torch import SurrogateModule

        return SurrogateModule(self.piece, self.columns, self.outputs).eval()

    def __repr__(self) -> str:
        inputs = self.columns.names or self.columns.n_features
        return f"Surrogate(inputs={inputs}, output_shape={self.outputs.shape})"


@dataclass
class NoSurrogate:
    """Stands where the surrogate would, in the file of a model that cannot be frozen."""

    reason: str


SURROGATE_RECORDS = [
    Record(
        "surrogate",
        Surrogate,
        {
            "piece": instance(Piece),
            "columns": instance(Columns),
            "outputs": instance(Outputs),
            "extent": Field(optional(floats(2, None)), default=None),
        },
        build=lambda attributes: Surrogate(seen=attributes.pop("extent"), **attributes),
    ),
    Record("no_surrogate", NoSurrogate, {"reason": text}),
    *PART_RECORDS,
]


def read_surrogate(archive: Archive, decoder: Decoder) -> Surrogate | NoSurrogate:
    surrogate = decoder.decode(archive.document(SURROGATE_DOCUMENT))
    if not isinstance(surrogate, Surrogate | NoSurrogate):
        raise ValueError(f"{SURROGATE_DOCUMENT} holds a {type(surrogate).__name__}")
    return surrogate


def as_module(piece: Piece) -> "torch.nn.Module":
    """Return a piece's torch form: float64, on the CPU, from shape (n, a) to shape (n, b)."""
    from ._torch import convert

    return convert(piece, {}).eval()
