"""What a call of a solver in Python costs beyond the solver's own time.

The whole run's time counts, the optimiser's and the sampler's too. Taken off is the time that the
same calls need in a plain loop. It fails above 20 µs a call.
"""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np

import mlsgd

MOST_SECONDS = 20e-6


class Distance:
    solves = gradients = 0

    def solve(self, y: Any, z: Any) -> float:
        Distance.solves += 1
        self.away = z - y - 1
        return float(self.away @ self.away) / 2

    def gradient(self) -> Any:
        Distance.gradients += 1
        return self.away


def seconds_of(method: Any, *arguments: Any) -> float:
    repeats = 20000
    start = time.perf_counter()
    for _ in range(repeats):
        method(*arguments)
    return (time.perf_counter() - start) / repeats


def cost_of_a_call(size: int, threads: int) -> float:
    solver = Distance()
    solve = seconds_of(solver.solve, np.ones(size), np.ones(size))
    gradient = seconds_of(solver.gradient)
    Distance.solves = Distance.gradients = 0
    start = time.perf_counter()
    mlsgd.minimize(lambda level: Distance(), size=size, parameters=size, work=1e5 * size,
                   threads=threads, seed=1)
    seconds = time.perf_counter() - start
    calls = Distance.solves + Distance.gradients
    cost = (seconds - Distance.solves * solve - Distance.gradients * gradient) / calls
    print(f"{size:7} {threads:7} {calls:7} {1e6 * cost:9.1f}")
    return cost


if __name__ == "__main__":
    print("entries threads   calls µs a call")
    costs = [cost_of_a_call(*case) for case in [(2, 1), (100, 1), (1000, 1), (100, 2)]]
    sys.exit(max(costs) > MOST_SECONDS)
