"""What a solver in Python offers, and what may be asked of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Optional, Protocol, Sequence, Union

import numpy as np
from numpy.typing import ArrayLike

from .errors import InvalidInput
from .labels import by_position
from .results import Array
from .values import has_labels


class Solver(Protocol):
    """The model of one level. It is its own workspace, and is used by one thread at a time.

    With outputs it also needs `outputs()`, which gives all their entries one after the other, and
    `output_gradient(weights)`, the gradient of `weights @ outputs()`.
    """

    def solve(self, y: Array, z: Array) -> float:
        """The loss for the standard normals y and the control z. NaN or masked, it has failed."""

    def gradient(self) -> ArrayLike:
        """The last loss's partial derivatives by z."""


@dataclass(frozen=True)
class Output:
    """Figures of a sample. `affine` promises that each is a constant plus linear in z."""

    name: str
    entries: int = 1
    affine: bool = False


@dataclass(frozen=True)
class Constraint:
    """Limits on an output, or on `sum @ z`. Equal limits make an equation.

    An output keeps them on average, unless `probability` or `cvar` is given. Those hold for each
    sample's worst entry, or with `each` for each entry alone.
    """

    output: str = ""
    sum: Optional[ArrayLike] = None
    lower: Optional[ArrayLike] = None
    upper: Optional[ArrayLike] = None
    probability: Optional[float] = None
    cvar: Optional[float] = None
    each: bool = False


@dataclass(frozen=True)
class MeanVariance:
    """E Q + weight Var Q"""

    weight: float


@dataclass(frozen=True)
class Entropic:
    """log E exp(aversion Q) / aversion"""

    aversion: float


@dataclass(frozen=True)
class CVaR:
    """The mean of the worst 1 - level of the losses."""

    level: float


Risk = Union[MeanVariance, Entropic, CVaR]


class Adapter:
    """Stands between a Solver and the compiled module, which deals in bytes."""

    def __init__(self, solver: Any, size: int, entries: Sequence[str], has_loss: bool) -> None:
        """`entries` has the output's name for each entry of `outputs()`."""
        needed = ["solve", "gradient"] if has_loss else ["solve"]
        needed += ["outputs", "output_gradient"] if entries else []
        for name in needed:
            if not callable(getattr(solver, name, None)):
                raise InvalidInput(f"solver(level) gave a {type(solver).__name__}, which has no "
                                   f"method {name}")
        self.solver, self.size, self.entries, self.has_loss = solver, size, entries, has_loss

    def solve(self, y: bytearray, z: bytearray) -> float:
        loss = self.solver.solve(np.frombuffer(y), np.frombuffer(z))
        if not isinstance(loss, float):
            loss = 0.0 if loss is None and not self.has_loss else checked("solve", loss, 1).item()
        if not self.has_loss and loss != 0 and not math.isnan(loss):
            raise InvalidInput(f"has_loss is False, but the solver's solve returned {loss}")
        return float(loss)

    def gradient(self) -> bytes:
        gradient = self.solver.gradient() if self.has_loss else np.zeros(self.size)
        return bytes(checked("gradient", gradient, self.size).tobytes())

    def outputs(self) -> bytes:
        outputs = self.solver.outputs()
        return bytes(checked("outputs", outputs, len(self.entries), self.entries).tobytes())

    def output_gradient(self, weights: bytearray) -> bytes:
        gradient = self.solver.output_gradient(np.frombuffer(weights))
        return bytes(checked("output_gradient", gradient, self.size).tobytes())


def checked(method: str, returned: Any, size: int, names: Sequence[str] = ()) -> Any:
    """What is masked becomes NaN."""
    array = returned
    if type(array) is not np.ndarray or array.dtype.kind != "f":
        if size == 1 and has_labels(array) and getattr(array, "size", 0) == 1:
            array = array.to_numpy()
        array = by_position(array, f"the solver's {method}", size, names)
    if (returned is None or array.dtype.kind == "b" or array.size != size
            or array.squeeze().ndim > 1):
        got = "None" if returned is None else f"{array.dtype} of shape {array.shape}"
        raise InvalidInput(f"the solver's {method} must return {size} real number(s), got {got}")
    return array.astype(float, copy=False)
