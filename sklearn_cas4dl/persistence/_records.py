"""Every record that a model file may hold. Loading builds no other class of this package."""

from ..surrogate import SURROGATE_RECORDS
from . import _goal_records, _learner_records, _study_records

RECORDS = [
    *SURROGATE_RECORDS,
    *_learner_records.RECORDS,
    *_goal_records.RECORDS,
    *_study_records.RECORDS,
]
