from .goal import Optimum, OptimumAnswer
from .pareto import Pareto, ParetoAnswer

__all__ = ["Optimum", "OptimumAnswer", "Pareto", "ParetoAnswer"]
