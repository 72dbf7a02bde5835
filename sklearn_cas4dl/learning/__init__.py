"""`CAS4DLRegressor`: the only place where sampling, learners, goals and oracles meet.

Start at ``fit`` in ``_regressor.py``. The names beside the regressor serve ``persistence``.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from ._attributes import fitted_attributes
    from ._dataset import Dataset
    from ._export import freeze
    from ._learner import Learner
    from ._pool import Grid
    from ._regressor import CAS4DLRegressor
    from ._study import Study

# The names load on first use, so that `cas4dl predict` can read a study's runs without torch.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "_attributes": ["fitted_attributes"],
        "_dataset": ["Dataset"],
        "_export": ["freeze"],
        "_learner": ["Learner"],
        "_pool": ["Grid"],
        "_regressor": ["CAS4DLRegressor"],
        "_study": ["Study"],
    },
)

__all__ = ["CAS4DLRegressor"]
