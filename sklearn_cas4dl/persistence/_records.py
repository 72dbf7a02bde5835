"""Every record that a model file may hold. Loading builds no other class of this package."""

from ..goals import GOALS
from ..storage import Record
from ..surrogate import SURROGATE_RECORDS
from . import _learner_records, _study_records


def all_records() -> list[Record]:
    of_goals = [record for goal in GOALS for record in goal.records()]
    return [*SURROGATE_RECORDS, *_learner_records.RECORDS, *of_goals, *_study_records.RECORDS]
