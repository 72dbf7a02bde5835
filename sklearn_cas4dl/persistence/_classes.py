"""The classes that a model file may name. Loading builds no others."""

from collections.abc import Iterable

from sklearn.utils import all_estimators

from ..committee import STORED as COMMITTEE
from ..learning import STORED as LEARNING
from ..network import STORED as NETWORK
from ..sampling import ChristoffelSampler

# Their names and attributes are the file format: changing one needs a new format version.
OWN: dict[str, type] = {
    cls.__name__: cls for cls in (*COMMITTEE, *LEARNING, *NETWORK, ChristoffelSampler)
}


class ModelFileError(ValueError):
    """The file is damaged, is no saved model, or cannot be loaded safely."""


def name_of(cls: type) -> str:
    if OWN.get(cls.__name__) is cls:
        return cls.__name__
    if cls.__module__.startswith("sklearn."):
        return f"sklearn:{cls.__name__}"
    return f"user:{cls.__module__}.{cls.__qualname__}"


def find_class(name: str, trusted: Iterable[type]) -> type:
    known = OWN | {name_of(cls): cls for cls in trusted}
    if name not in known and name.startswith("sklearn:"):
        known |= {name_of(cls): cls for _, cls in all_estimators()}
    if name not in known:
        raise ModelFileError(
            f"The file holds a {name.rpartition(':')[2]}, which loading will not import. If the "
            "class is yours, pass it as load(path, trusted=[TheClass])."
        )
    return known[name]
