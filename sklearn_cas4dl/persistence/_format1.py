"""Reading format 1, which stored each object by the attributes that it had then."""

from collections.abc import Iterable
from typing import Any

from ..storage import ARRAYS, Archive, Decoder, Encoder, Node, is_estimator
from . import _learner_upgrades, _study_upgrades
from ._records import all_records

UPGRADES = _learner_upgrades.UPGRADES | _study_upgrades.UPGRADES
HELPERS = {
    *("Blueprint", "Scaling", "Grid", "Learner", "Ledger", "Run", "Study"),
    *("Inputs", "Kernel", "Member", "Modes", "Network", "Panel", "Polynomial", "Process"),
}
# What the estimators held beside their parameters. Anything else is the user's, and is kept.
FITTED = {
    "CAS4DLRegressor": "_study rejected_answers_ stop_reason_ estimator_ sampler_ X_ y_ "
    "sample_indices_ sample_weight_ n_oracle_calls_ history_ pending_ failures_",
    "ChristoffelSampler": "components_ rank_ singular_values_ christoffel_ _basis _measure _seed "
    "_n_calls",
    "CommitteeRegressor": "device_ _flat_output _seed _pool _planned_rows _panels _modes _arrivals "
    "_scaling _importance _missed_variance error_estimate_ n_modes_ members_",
    "DNNRegressor": "device_ _flat_output _seed net_ _blueprint solver_ _x_scaling _y_scaling "
    "_training_set n_iter_ loss_",
}
_RECORD_OF = {each.cls.__name__: each for each in all_records() if each.cls.__name__ in FITTED}


class Format1Decoder(Decoder):
    """Our helper objects become inert nodes, from which each estimator is made anew."""

    _in_committee = False

    def _object(self, name: str, number: int, attributes: dict[str, Any]) -> Any:
        if name in HELPERS or (name in UPGRADES and self._in_committee):
            value = Node(name, self._named(attributes))
        else:
            cls = _RECORD_OF[name].cls if name in UPGRADES else self._find_class(name)
            base = next(
                (k for k, record in _RECORD_OF.items() if issubclass(cls, record.cls)), None
            )
            if base is None:
                return super()._object(name, number, attributes)
            value = self._upgrade(base, cls, attributes)
        self._objects[number] = value
        return value

    def _upgrade(self, base: str, cls: type, entries: dict[str, Any]) -> Any:
        self._in_committee = base == "CommitteeRegressor"
        attributes = self._named(entries)
        self._in_committee = False
        value = UPGRADES[base](Node(base, attributes))
        known = {"n_features_in_", "feature_names_in_", *FITTED[base].split()}
        for name in attributes.keys() - known - _RECORD_OF[base].parameters.keys():
            setattr(value, name, attributes[name])
        value.__class__ = cls
        return value


def read_format_1(archive: Archive, trusted: Iterable[type]) -> Any:
    model = Format1Decoder(archive.read(ARRAYS), (), trusted).decode(archive.header["model"])
    if not is_estimator(model):
        raise ValueError(f"it holds a {type(model).__name__}, not an estimator")
    Encoder(all_records()).encode(model)  # holds it to the declarations of a new file
    return model
