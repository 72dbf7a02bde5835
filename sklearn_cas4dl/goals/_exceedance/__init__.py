from .answer import ExceedanceAnswer
from .goal import Exceedance

__all__ = ["Exceedance", "ExceedanceAnswer"]
