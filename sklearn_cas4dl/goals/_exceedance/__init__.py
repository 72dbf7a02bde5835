from .goal import Exceedance, ExceedanceAnswer

__all__ = ["Exceedance", "ExceedanceAnswer"]
