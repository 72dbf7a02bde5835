"""The model file, and the records that declare what goes in it. Knows no model."""

from ._archive import ARRAYS, Archive, ModelFileError, open_archive, write_archive
from ._decoder import Decoder
from ._encoder import Encoder, is_estimator
from ._functions import LeftOut
from ._schema import (
    Check,
    Field,
    Record,
    anything,
    choice,
    dict_of,
    flag,
    floats,
    instance,
    integer,
    integers,
    labels,
    list_of,
    number,
    optional,
    restore,
    stage,
    text,
    tuple_of,
)
