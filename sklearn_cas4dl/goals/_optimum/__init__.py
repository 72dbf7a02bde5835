from .goal import Optimum, OptimumAnswer

__all__ = ["Optimum", "OptimumAnswer"]
