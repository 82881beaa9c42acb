"""Whole jobs on meshes that Gmsh made.

MLSGD_PUBLIC_MESHES may name a folder of more meshes, with a facts.json that describes each.
"""

import json
import os
from pathlib import Path

import meshio
import numpy as np
import pytest
from conftest import ROOT

AQUIFER = ROOT / "examples/problems/aquifer.json"
PUBLIC = Path(os.environ["MLSGD_PUBLIC_MESHES"]) if "MLSGD_PUBLIC_MESHES" in os.environ else None
FACTS = json.loads((PUBLIC / "facts.json").read_text()) if PUBLIC else {}


@pytest.mark.long
def test_a_gmsh_square_has_the_papers_optimum(mlsgd) -> None:
    objective = mlsgd("solve", problem=ROOT / "examples/problems/paper.json", settings={
        "domain": {"mesh": str(ROOT / "tests/meshes/square.msh"), "refinements": 2},
        "method.name": "auto", "budget": {"work": 4e7}}).result["objective"]
    # The limit of an independent code on boxes; one percent is left for this mesh and budget.
    assert abs(objective["value"] - 0.04289) < 0.00043 + 3 * objective["standard_error"]
    assert objective["standard_error"] < 0.0005


@pytest.mark.long
def test_the_aquifers_field_has_its_variance_everywhere(mlsgd) -> None:
    # 5% is five standard errors.
    field = mlsgd("sample", "--samples", 20000, problem=AQUIFER,
                  settings={"domain.refinements": 0}).field
    assert np.abs(field.var(axis=0) - 1).max() < 0.05


def test_the_aquifer_example_raises_the_head_towards_its_target(mlsgd) -> None:
    def tracked_head(upper: float) -> float:
        out = mlsgd("solve", problem=AQUIFER, settings={
            "budget": {"work": 2e6}, "domain.refinements": 1, "control.upper": upper}).out
        grid = meshio.read(out / "control.vtu")
        inside = np.abs(grid.points[:, :2] - 0.5).max(axis=1) <= 0.25
        return grid.point_data["state_mean"][inside].mean()

    assert tracked_head(0) + 0.1 < tracked_head(10) < 0.8


@pytest.mark.skipif(PUBLIC is None, reason="MLSGD_PUBLIC_MESHES is not set")
@pytest.mark.parametrize("name", FACTS or ["none"])
def test_a_public_mesh_is_solved_on_or_refused_with_the_cause(mlsgd, name: str) -> None:
    facts = FACTS[name]
    size = facts["measure"] ** (1 / facts["dimension"])
    settings = {"domain": {"mesh": str(PUBLIC / name), "refinements": 2}, "target": 1,
                "field.correlation_length": size / 3, "control.cost": 1e-4 * size ** 4}
    if facts["dimension"] == 2 and not facts["flat_in_z"]:
        return mlsgd.refuses(["surface in space", "line"], "solve", settings=settings)
    work = 500 * facts["cells"] * 4 ** facts["dimension"]
    result = mlsgd("solve", settings={**settings, "budget.work": work}).result
    coarsest = result["levels"][0]
    assert coarsest["nodes"] == facts["vertices_used"]
    assert coarsest["cells"] == facts["cells"] or "quad4" in facts["cell_types"]
    assert result["domain"]["measure"] == pytest.approx(facts["measure"], rel=1e-12)
    assert 0 < result["objective"]["value"] < facts["measure"] / 2  # J without a control.
    parts = [group["name"] for group in facts["physical_groups"]
             if group["dim"] == facts["dimension"] - 1]
    return mlsgd.refuses(parts, "solve", settings={**settings, "boundary.nowhere.value": 0})
