"""A scikit-fem model as the solver: five heaters keep an L-shaped plate near 1 degree.

    -div(exp(y) grad u) + 4 u = sum_i z_i heater_i,  with u = 0 on the edge x = -1

y is a random cosine series. A sensor must stay below its limit with probability 0.9. At the end,
plain Monte Carlo on the finest mesh checks what mlsgd reports.
"""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu
from skfem import Basis, BilinearForm, ElementTriP1, LinearForm, MeshTri
from skfem.helpers import dot, grad

import mlsgd

Array = Any

HEATERS = [(-0.6, -0.5), (-0.6, 0.5), (-0.2, 0.0), (0.2, -0.6), (0.7, -0.4)]
WAVES = [(i, j) for i in range(4) for j in range(4)]
SENSOR, LIMIT, PROBABILITY = (-0.6, 0.5), 1.1, 0.9
REFINEMENTS, COST = 2, 1e-4

conduction = BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)) + 4 * u * v)
product = BilinearForm(lambda u, v, w: u * v)
heating = LinearForm(lambda v, w: np.exp(-((w.x[0] - w.a)**2 + (w.x[1] - w.b)**2) / 0.08) * v)


class Level:
    """What all samples of one mesh share."""

    def __init__(self, level: int) -> None:
        self.basis = Basis(MeshTri.init_lshaped().refined(2 + level), ElementTriP1())
        self.free = self.basis.complement_dofs(self.basis.get_dofs(lambda x: x[0] == -1))
        self.mass = product.assemble(self.basis)
        self.loads = np.column_stack([heating.assemble(self.basis, a=a, b=b) for a, b in HEATERS])
        self.sensor = self.basis.probes(np.transpose([SENSOR])).toarray()[0]
        # The same series on every mesh, which couples the levels.
        x = np.pi / 2 * (self.basis.global_coordinates().value + 1)
        self.waves = np.stack([0.4 / (1 + i + j) * np.cos(i * x[0]) * np.cos(j * x[1])
                               for i, j in WAVES], axis=-1)


level_of = cache(Level)


class Plate:
    def __init__(self, level: int) -> None:
        self.level = level_of(level)

    def solve(self, y: Array, z: Array) -> float:
        level = self.level
        matrix = conduction.assemble(level.basis, k=np.exp(level.waves @ y))
        self.factors = splu(matrix[level.free][:, level.free].tocsc())
        self.u = self.response(level.loads @ z)
        return float((self.u - 1) @ level.mass @ (self.u - 1) / 2)

    def response(self, load: Array) -> Array:
        """The matrix is symmetric, so this solves the adjoint equation too."""
        u = np.zeros_like(load)
        u[self.level.free] = self.factors.solve(load[self.level.free])
        return u

    def gradient(self) -> Array:
        return self.response(self.level.mass @ (self.u - 1)) @ self.level.loads

    def outputs(self) -> Array:
        return self.level.sensor @ self.u

    def output_gradient(self, weights: Array) -> Array:
        return self.response(weights[0] * self.level.sensor) @ self.level.loads


def agrees(name: str, claim: Any, samples: Array) -> bool:
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    print(f"{name}: mlsgd says {claim.value:.4f} ± {claim.standard_error:.4f}, "
          f"plain Monte Carlo {samples.mean():.4f} ± {error:.4f}")
    return bool(abs(samples.mean() - claim.value) <= 3 * np.hypot(error, claim.standard_error))


def main() -> int:
    result = mlsgd.minimize(
        Plate, size=len(HEATERS), parameters=len(WAVES), lower=0, upper=30, cost=COST,
        outputs=[mlsgd.Output("sensor", affine=True)],
        constraints=[mlsgd.Constraint("sensor", upper=LIMIT, probability=PROBABILITY)],
        refinements=REFINEMENTS, nodes=lambda level: int(level_of(level).basis.N),
        work=3e6, seed=1)
    z = result.control
    print(f"The heaters' powers are {z.round(2)}, after {result.seconds:.0f} s and "
          f"{[level.samples for level in result.levels]} samples on the levels.")

    plate = Plate(REFINEMENTS)
    draws = np.random.default_rng(1).standard_normal((2000, len(WAVES)))
    loss, sensor = np.transpose([(plate.solve(y, z), plate.outputs()) for y in draws])
    checks = [agrees("J", result.objective, loss + COST * z @ z / 2),
              agrees("The chance that the sensor is cool", result.constraints[0], sensor <= LIMIT)]
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
