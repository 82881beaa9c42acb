"""Problems on Gmsh meshes run from a problem file alone."""

import itertools

import meshio
import numpy as np
import pytest
from conftest import SMALL


def write_mesh(path, cells, groups):
    """Gmsh 2.2, from the corners of each cell and a test for the facets of each named group."""
    dimension = len(cells[0][0])
    tags = {point: 10 * (n + 1) for n, point in enumerate(sorted(set(itertools.chain(*cells))))}
    facets = {facet for cell in cells for facet in itertools.combinations(sorted(cell), dimension)}
    elements = [(dimension - 1, group, facet) for group, holds in enumerate(groups.values(), 1)
                for facet in sorted(facets) if all(holds(*point) for point in facet)]
    elements += [(2 * dimension - 2, 99, cell) for cell in cells]
    sections = {
        "PhysicalNames": [f'{dimension - 1} {n} "{name}"' for n, name in enumerate(groups, 1)],
        "Nodes": [" ".join(map(str, (tag, *point, 0)[:4])) for point, tag in tags.items()],
        "Elements": [" ".join(map(str, (n, kind, 2, group, 1, *map(tags.get, corners))))
                     for n, (kind, group, corners) in enumerate(elements, 1)]}
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
        for name, lines in sections.items()))


def simplices(corners, h):
    """Cuts the cubes of side h with these lowest corners."""
    steps = np.eye(len(corners[0]))
    return [[tuple(h * point) for point in np.cumsum([corner, *path], axis=0)]
            for corner in corners for path in itertools.permutations(steps)]


@pytest.fixture
def aquifer(mlsgd):
    corners = [(i, j) for i in range(-4, 4) for j in range(-4, 4) if i < 0 or j >= 0]
    write_mesh(mlsgd.folder / "l shape.msh", simplices(corners, 0.25),
               {"River": lambda x, y: x == -1, "Lake": lambda x, y: x == 1})
    return {
        **SMALL, "domain": {"mesh": "l shape.msh", "refinements": 1},
        "boundary": {"river": {"value": 1}, "Lake": {"value": 0}, "default": {"flux": 0}},
        "target": 0.8, "weight": "abs(x - 0.5) < 0.25 && abs(y - 0.5) < 0.25",
        "control": {"cost": 1e-4, "lower": 0, "upper": 10,
                    "region": "abs(x + 0.5) < 0.25 && abs(y + 0.5) < 0.25"},
        "budget": {"work": 1e6}}


def test_an_aquifer_is_recharged(mlsgd, aquifer):
    run = mlsgd("solve", problem=aquifer)
    result, grid = run.result, meshio.read(run.out / "control.vtu")
    assert (result["levels"][0]["nodes"], result["levels"][0]["cells"]) == (65, 96)
    assert result["domain"]["measure"] == pytest.approx(3)
    assert np.array_equal(grid.point_data["control"], run.control)
    outside = np.abs(grid.points[:, :2] + 0.5).max(axis=1) > 0.25
    assert not run.control[outside].any() and 0 <= run.control.min() < run.control.max() <= 10
    assert np.allclose(grid.point_data["state_mean"][grid.points[:, 0] == -1], 1)

    np.save(mlsgd.folder / "nothing.npy", np.zeros(65))
    with_it, without = (
        mlsgd("evaluate", "--control", control, "--samples", 200, problem=result["problem"]).result
        for control in (run.out / "control.npy", mlsgd.folder / "nothing.npy"))
    assert with_it["objective"]["value"] < 0.8 * without["objective"]["value"]


def test_nodal_data_follow_the_order_of_the_vtu_file(mlsgd, aquifer):
    points = meshio.read(mlsgd("sample", "--samples", 1, problem=aquifer).out / "field.vtu").points
    np.save(mlsgd.folder / "mean.npy", points[:, 0] - 2 * points[:, 1])
    run = mlsgd("sample", "--samples", 1, problem=aquifer, settings={
        "field.mean": "mean.npy", "field.variance": 0, "domain.refinements": 2})
    finer = meshio.read(run.out / "field.vtu").points
    assert np.allclose(run.field[0], finer[:, 0] - 2 * finer[:, 1], atol=1e-6)


def test_tetrahedra_hold_a_linear_state(mlsgd):
    write_mesh(mlsgd.folder / "cube.msh", simplices(list(np.ndindex(2, 2, 2)), 0.5),
               {"lid": lambda x, y, z: z == 1, "floor": lambda x, y, z: z == 0})
    run = mlsgd("solve", settings={
        "domain": {"mesh": "cube.msh", "refinements": 1}, "field.variance": 0, "target": "3*z",
        "boundary": {"floor": {"value": 0}, "default": {"flux": 0}}, "budget": {"steps": 60},
        "control": {"kind": "boundary", "parts": ["lid"], "acts_as": "value", "cost": 1 / 6}})
    height = meshio.read(run.out / "control.vtu").points[:, 2]
    # With u = c z, J is (c - 3)²/6 + c²/12.
    assert run.result["objective"]["value"] == pytest.approx(0.5, rel=0.01)
    assert not run.control[height < 1].any()
    assert run.control[height == 1].mean() == pytest.approx(2, rel=0.03)


@pytest.mark.long
def test_ranks_give_the_same_bits_on_a_mesh(mlsgd, aquifer):
    assert (mlsgd("solve", problem=aquifer, ranks=2).outcome
            == mlsgd("solve", problem=aquifer).outcome)


def test_a_name_or_a_file_that_is_not_there_is_refused(mlsgd, aquifer):
    mlsgd.refuses(["boundary.inlet", "Lake, River"], "solve", problem=aquifer,
                  settings={"boundary.inlet.flux": 1})
    mlsgd.refuses(["domain.mesh", "other.msh"], "solve", problem=aquifer,
                  settings={"domain.mesh": "other.msh"})
    mesh = mlsgd.folder / "l shape.msh"
    mesh.write_text(mesh.read_text().replace("$Nodes\n65", f"$Nodes\n{10 ** 14}"))
    mlsgd.refuses(["l shape.msh", "$Nodes"], "solve", problem=aquifer)


def test_a_checkpoint_follows_the_meshs_contents_and_not_its_path(mlsgd, aquifer):
    out = mlsgd("solve", problem=aquifer).out
    moved = (mlsgd.folder / "l shape.msh").rename(mlsgd.folder / "moved.msh")
    resume = {"problem": aquifer, "settings": {"domain.mesh": "moved.msh"}, "out": out}
    mlsgd("solve", "--resume", **resume)
    moved.write_text(moved.read_text().replace(" 0.75 0.75 ", " 0.7501 0.75 "))
    assert "another problem" in mlsgd("solve", "--resume", status=2, **resume).stderr
