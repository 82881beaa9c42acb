"""Tests a solver's derivatives near a result, since a wrong one misleads the method unnoticed."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, Iterator

import numpy as np

from .solvers import Adapter, Output

STEPS = (1e-1, 1e-2, 1e-3, 1e-5)
TOLERANCE = 0.03


def figures_at(adapter: Adapter, y: Any, z: Any, weights: list[Any]) -> list[tuple[float, Any]]:
    """The value and the gradient of the loss, and of each weighted sum of the outputs."""
    loss = adapter.solve(bytearray(y.data), bytearray(z.data))
    if not np.isfinite(loss):
        return []
    outputs = np.frombuffer(adapter.outputs()) if weights else np.empty(0)
    return [(loss, np.frombuffer(adapter.gradient()))] + [
        (w @ outputs, np.frombuffer(adapter.output_gradient(bytearray(w.data)))) for w in weights]


def weights_of(outputs: list[Output], random: Any) -> list[Any]:
    owner = np.repeat(np.arange(len(outputs)), [output.entries for output in outputs])
    return [random.uniform(0.5, 1, owner.size) * (owner == k) for k in range(len(outputs))]


def doubts(adapter: Adapter, statement: SimpleNamespace, z: Any) -> Iterator[str]:
    """A derivative passes if the trapezoidal rule holds for a step of any of several lengths."""
    random = np.random.default_rng(statement.seed)
    y = random.standard_normal(statement.parameters)
    direction = (np.abs(z).max() or 1) * random.standard_normal(z.size)
    for bound, inwards in ((statement.lower, 1), (statement.upper, -1)):
        direction = np.where(z == bound, inwards * np.abs(direction), direction)
    weights = weights_of(statement.outputs, random)
    here = figures_at(adapter, y, z, weights)
    promises = [False] + [output.affine for output in statement.outputs]
    names = ["gradient"] + [f'output_gradient for "{output.name}"' for output in statement.outputs]
    passed: set[int] = set()
    missed: dict[int, str] = {}
    for length in STEPS:
        if len(passed) == len(here):
            break
        moved = np.clip(z + length * direction, statement.lower, statement.upper)
        there = figures_at(adapter, y, moved, weights)
        for k, ((before, first), (after, second)) in enumerate(zip(here, there)):
            slopes = np.array([first, second]) @ (moved - z)
            allowed = TOLERANCE * np.abs(slopes).mean() + 1e-12 * abs(before)
            if abs(after - before - slopes.mean()) <= allowed:
                passed.add(k)
            missed[k] = (f"The solver's {names[k]} looks wrong, and so may the result: it predicts "
                         f"a change of {slopes.mean():.3g} where there is {after - before:.3g}.")
            if promises[k] and abs(slopes[1] - slopes[0]) > allowed:
                promises[k] = False
                yield (f'The output "{statement.outputs[k - 1].name}" is not affine as promised, '
                       "so the result may be wrong.")
    yield from (message for k, message in missed.items() if k not in passed)
