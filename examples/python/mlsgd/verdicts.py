"""Lets no result pass in silence that the program would warn of, or end with a failure."""

from __future__ import annotations

import warnings
from typing import Iterable

from .errors import ComputationFailed, Infeasible, ResultWarning
from .results import Solution


def warn(messages: Iterable[str], depth: int = 1) -> None:
    """`depth` counts the package's own calls between the user's line and this function."""
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=2 + depth)


def accepted(solution: Solution, worse_than_start: bool) -> Solution:
    if solution.stop == "infeasible":
        raise Infeasible(" ".join([solution.advice, *solution.warnings]), solution)
    if worse_than_start:
        raise ComputationFailed(" ".join(["The control is worse than the first guess.",
                                          *solution.warnings]), solution)
    warn(solution.warnings, depth=2)
    if solution.stop == "signal":
        warn(["The run was interrupted. Its control is the last one, and has not been judged."], 2)
    return solution
