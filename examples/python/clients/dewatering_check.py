"""Checks the plan of examples/problems/dewatering.json with MODFLOW 6.

mlsgd gives the rates and 200 fields. MODFLOW solves each on a grid of its own, with finite volumes.
The pit must be dry as often as mlsgd claims, and the heads must agree field by field.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import flopy
import meshio
import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation
from scipy.spatial import KDTree

import mlsgd

Array = Any

PROBLEM = Path(__file__).resolve().parents[2] / "problems/dewatering.json"
FIELDS = 200
CELL = 5.0  # m
RECHARGE = 5e-4  # m/d
FIXED_HEADS = {"hillside": (34, 0), "river": (30, 1 / 2000)}  # At y = 0, and the slope along y.
LARGEST_DIFFERENCE = 0.05  # m, as a root mean square


class Grid:
    """Square cells over the site. Row 0 is the northern one, and column 0 is centred on x = 0."""

    def __init__(self, site: Any) -> None:
        self.site = site
        east, north = site.points[:, :2].max(axis=0)
        self.x, self.y = np.meshgrid(np.arange(0, east + CELL, CELL),
                                     np.arange(north - CELL / 2, 0, -CELL))

    def along(self, name: str) -> list[tuple[int, int]]:
        """The cells whose centres lie within half a cell of a boundary's lines."""
        lines = self.site.cells_dict["line"][self.site.cell_sets_dict[name]["line"]]
        ends = self.site.points[lines]
        line = np.linspace(ends[:, 0, :2], ends[:, 1, :2], 400).reshape(-1, 2)
        distance, _ = KDTree(line).query(np.dstack([self.x, self.y]))
        return list(zip(*np.nonzero(distance <= CELL / 2)))

    def around(self, point: Array) -> list[tuple[int, int, float]]:
        """The four cells around a point, with their bilinear weights."""
        row, down = divmod((self.y[0, 0] - point[1]) / CELL, 1)
        column, right = divmod(point[0] / CELL, 1)
        return [(int(row) + i, int(column) + j, (1 - down, down)[i] * (1 - right, right)[j])
                for i in (0, 1) for j in (0, 1)]


class Aquifer:
    """One confined layer of unit thickness, whose conductivity so is the transmissivity."""

    def __init__(self, plan: mlsgd.Solution, mesh: Any, folder: str) -> None:
        self.grid = grid = Grid(meshio.gmsh.read(plan.problem.domain.mesh))
        self.triangles = Triangulation(*mesh.points[:, :2].T, mesh.cells_dict["triangle"])
        _, self.nearest_node = KDTree(mesh.points[:, :2]).query(np.dstack([grid.x, grid.y]))
        fixed = [((0, *cell), head + slope * grid.y[cell])
                 for name, (head, slope) in FIXED_HEADS.items() for cell in grid.along(name)]
        active = self.triangles.get_trifinder()(grid.x, grid.y) >= 0
        for (_, row, column), _ in fixed:
            active[row, column] = True

        self.simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        flopy.mf6.ModflowTdis(self.simulation)
        flopy.mf6.ModflowIms(self.simulation, outer_dvclose=1e-5, inner_dvclose=1e-6,
                             inner_maximum=1000, relaxation_factor=0.99)
        self.model = model = flopy.mf6.ModflowGwf(self.simulation, modelname="pit")
        flopy.mf6.ModflowGwfdis(model, nrow=active.shape[0], ncol=active.shape[1], delr=CELL,
                                delc=CELL, top=1, botm=0, idomain=active[None].astype(int))
        flopy.mf6.ModflowGwfic(model, strt=30)
        flopy.mf6.ModflowGwfnpf(model, icelltype=0)
        flopy.mf6.ModflowGwfchd(model, stress_period_data=fixed)
        flopy.mf6.ModflowGwfrcha(model, recharge=RECHARGE)
        flopy.mf6.ModflowGwfwel(model, stress_period_data=[
            ((0, row, column), -share * well.rate)
            for well in plan.wells for row, column, share in grid.around(well.at)])
        flopy.mf6.ModflowGwfoc(model, head_filerecord="pit.hds", saverecord=[("HEAD", "ALL")])
        self.simulation.write_simulation(silent=True)

    def heads(self, field: Array, points: list[Array]) -> list[float]:
        y = LinearTriInterpolator(self.triangles, field)(self.grid.x, self.grid.y)
        # Some cells on the river have their centres just outside the mesh.
        y = np.where(np.ma.getmaskarray(y), field[self.nearest_node], y)
        self.model.npf.k.set_data(np.exp(y)[None])
        self.model.npf.write()
        converged, report = self.simulation.run_simulation(silent=True, report=True)
        if not converged:
            sys.exit("\n".join(["MODFLOW failed:", *report]))
        with flopy.utils.HeadFile(self.simulation.sim_path / "pit.hds") as file:
            head = file.get_data()[0]
        return [sum(share * head[row, column] for row, column, share in self.grid.around(point))
                for point in points]


def main() -> int:
    plan = mlsgd.solve(PROBLEM, changes={"budget": {"work": 1e8}})
    claim = plan.constraints[0]
    drawn = mlsgd.sample(PROBLEM, FIELDS)
    ours = mlsgd.evaluate(PROBLEM, plan, FIELDS).output_samples["head"]
    with tempfile.TemporaryDirectory() as folder:
        aquifer = Aquifer(plan, drawn.mesh(), folder)
        theirs = np.array([aquifer.heads(y, plan.outputs.head.points) for y in drawn.fields])

    dry, dry_in_ours = ((heads <= claim.asked.upper).all(axis=1) for heads in (theirs, ours))
    error = np.hypot(np.sqrt(claim.value * (1 - claim.value) / FIELDS), claim.standard_error)
    difference = np.sqrt(np.mean((theirs - ours)**2))
    print(f"mlsgd pumps {plan.control.sum():.0f} m³/d, and claims a dry pit with probability "
          f"{claim.value:.4f} ± {claim.standard_error:.4f}.\n"
          f"MODFLOW finds it dry in {dry.sum()} of {FIELDS} fields: "
          f"{dry.mean():.3f} ± {error:.3f}.\n"
          f"mlsgd finds {dry_in_ours.sum()} of the same fields dry; the two disagree on "
          f"{(dry != dry_in_ours).sum()}.\n"
          f"The heads differ by {difference:.3f} m as a root mean square, and by at most "
          f"{np.abs(theirs - ours).max():.3f} m. From field to field they vary by "
          f"{ours.std(axis=0).mean():.2f} m.")
    return int(abs(dry.mean() - claim.value) > 3 * error or not difference < LARGEST_DIFFERENCE)


if __name__ == "__main__":
    sys.exit(main())
