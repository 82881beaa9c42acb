"""Optimal control of PDEs with uncertain coefficients. The manual is docs/python.md."""

from .commands import diagnose, evaluate, sample, solve, sweep
from .errors import (ComputationFailed, Error, Infeasible, InvalidInput, MemoryExceeded,
                     MemoryRanOut, ResultWarning, WriteFailed)
from .native import core
from .optimize import minimize
from .results import Evaluation, Objective, Record, Result, Samples, Solution, Sweep
from .solvers import Constraint, CVaR, Entropic, MeanVariance, Output, Solver

__version__: str = core.version
__all__ = [
    "solve", "sweep", "evaluate", "sample", "diagnose", "minimize",
    "Solver", "Output", "Constraint", "MeanVariance", "Entropic", "CVaR",
    "Result", "Solution", "Sweep", "Evaluation", "Samples", "Objective", "Record",
    "Error", "InvalidInput", "MemoryExceeded", "ComputationFailed", "MemoryRanOut", "WriteFailed",
    "Infeasible", "ResultWarning",
]
