"""The state near wells, against the method of images. And thin features."""

import numpy as np
import pytest
from conftest import ROOT
from test_equation import gmsh, grid

CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 1}
SQUARE = {"box": [[0, 1]] * 2, "cells": 8}
CUBE = {"box": [[0, 1]] * 3, "cells": 6}
GMSH = {"mesh": str(ROOT / "tests/meshes/square.msh")}
DOMAINS = [(SQUARE, 2), (GMSH, 2),
           *(pytest.param(solid, 3, marks=pytest.mark.long) for solid in (CUBE, "tetrahedra"))]
RADIUS = 2e-4


def images(point, well, until=10.0, anisotropy=(1, 1, 1)):
    """The state after a unit rate for some time, in a unit box with 0 on its sides."""
    logs = np.linspace(np.log(1e-14), np.log(until), 3000)
    kernel, shifts = np.exp(logs), 2 * np.arange(-12, 13)[:, None]
    for x, centre, factor in zip(point, well, anisotropy):
        spread = 4 * factor * np.exp(logs)
        direct, mirrored = (np.exp(-(x - at - shifts)**2 / spread) for at in (centre, -centre))
        kernel = kernel * (direct - mirrored).sum(axis=0) / np.sqrt(np.pi * spread)
    return np.trapz(kernel, logs)


def outputs(mlsgd, domain, level, problem, rates, samples=2):
    if domain in ("triangles", "tetrahedra"):
        (mlsgd.folder / "m.msh").write_text(gmsh({"rock": [
            [(x, y + np.sin(np.pi * y) * np.sin(7 * x) / 25 * (y < 1), *z) for x, y, *z in cell]
            for cell in (grid(2, 9) if domain == "triangles" else grid(3, 6))]}))
        domain = {"mesh": "m.msh"}
    np.save(mlsgd.folder / "z.npy", np.asarray(rates, float))
    run = mlsgd("evaluate", "--control", mlsgd.folder / "z.npy", "--samples", samples,
                problem={"domain": domain | {"refinements": level}, "field": CERTAIN} | problem)
    return {name: np.load(run.out / f"outputs/{name}.npy") for name in problem["outputs"]}


def draw(random, axes, cell):
    """Three wells, of which one has a twin and one is near the boundary, and points around each."""
    def beside(centre, nearest, farthest):
        while True:
            way = random.normal(size=axes)
            away = np.exp(random.uniform(np.log(nearest), np.log(farthest)))
            point = centre + away * way / np.linalg.norm(way)
            if np.all(np.abs(point - 0.5) < 0.5 - 3 * RADIUS):
                return point

    wells = random.uniform(0.25, 0.75, (3, axes))
    wells[1], wells[2, 0] = beside(wells[0], 4 * RADIUS, cell), random.uniform(5 * RADIUS, cell)
    points = [beside(well, 1.01 * RADIUS, 10 * cell) for well in wells for _ in range(8)]
    return wells, [p for p in points if np.linalg.norm(wells - p, axis=1).min() > RADIUS]


def pumping(wells):
    return {"wells": [{"at": at} for at in np.array(wells).tolist()], "radius": RADIUS}


@pytest.mark.parametrize("domain, axes", DOMAINS)
@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("until", [None, 1e-3])
def test_points_near_wells_have_the_state_of_images(mlsgd, domain, axes, level, until):
    if axes == 3 and level == 2 and until:
        until = 1e-4
    random = np.random.default_rng([level, axes, bool(until)])
    wells, points = draw(random, axes, 0.125 / 2**level)
    rates, anisotropy = random.uniform(0.5, 1, 3), random.uniform(0.3, 1, axes)
    time = {"storage": 1, "time": {"periods": [until], "initial": 0}} if until else {}
    found = outputs(mlsgd, domain, level, time | {
        "outputs": {"h": {"at": np.array(points).tolist()}}, "anisotropy": anisotropy.tolist(),
        "control": pumping(wells)}, [rates] if until else rates)["h"][0].ravel()
    right = np.array([rates @ [images(point, well, until or 10, anisotropy) for well in wells]
                      for point in points])
    # A front or a boundary leaves next to nothing of the state that a well has in free space.
    nearest = np.linalg.norm(np.array(points)[:, None] - wells, axis=2).min(axis=1)
    free = 1 / (4 * np.pi * nearest) if axes == 3 else 0.3
    assert np.all(np.abs(found - right) < 0.02 * (right + 2 * free))


@pytest.mark.parametrize("domain, axes", DOMAINS)
def test_extremes_lie_in_a_well_or_where_their_region_comes_nearest(mlsgd, domain, axes):
    well = np.array([0.43, 0.52, 0.47][:axes])
    found = outputs(mlsgd, domain, 0, {"control": pumping([well]), "outputs": {
        "all": {"max": 1}, "beside": {"max": "x > 0.435"}}}, [1])
    for name, away in ("all", RADIUS), ("beside", 0.005):
        assert found[name] == pytest.approx(images(well + away * np.eye(axes)[0], well), rel=0.04)


def test_an_extreme_in_a_well_without_a_radius_is_refused(mlsgd):
    mlsgd.refuses(["outputs.h", "infinite", "radius"], "solve", problem={
        "domain": SQUARE, "field": CERTAIN, "outputs": {"h": {"max": 1}},
        "control": {"wells": [{"at": [0.4, 0.5]}], "price": -1},
        "constraints": [{"output": "h", "upper": 1}]})


@pytest.mark.parametrize("domain, axes", DOMAINS)
@pytest.mark.parametrize("conductivity", [0.1, 10])
def test_a_skin_adds_its_resistance(mlsgd, domain, axes, conductivity):
    well, skin = np.array([0.43, 0.52, 0.47][:axes]), 2e-3
    inside = "+".join(f"({axis} - {at})^2" for axis, at in zip("xyz", well)) + f" < {skin**2}"
    found = outputs(mlsgd, domain, 1, {
        "field": CERTAIN | {"mean": f"{inside} ? log({conductivity}) : 0"},
        "control": pumping([well]), "outputs": {"h": {"at": [well.tolist()]}}}, [1])
    face, rim = (images(well + away * np.eye(axes)[0], well) for away in (RADIUS, skin))
    assert found["h"] == pytest.approx(rim + (face - rim) / conductivity, rel=0.04)


@pytest.mark.parametrize("domain, axes", [(SQUARE, 2), ("triangles", 2), *DOMAINS[2:]])
@pytest.mark.parametrize("level", [0, 1])
def test_thin_slanted_features_conduct_as_they_should(mlsgd, domain, axes, level):
    def flow(where, conductivity):
        problem = {"field": CERTAIN | {"mean": f"{where} ? log({conductivity}) : 0"},
                   "boundary": {"left": {"value": 1}, "right": {"value": 0},
                                "default": {"flux": 0}},
                   "control": pumping([[0.5] * axes]), "outputs": {"q": {"flow": "right"}}}
        return outputs(mlsgd, domain, level, problem, [0])["q"]

    # Each dominates the flow, so that the medium beside it counts as for a straight one.
    channel, stretch = "abs(y - 0.37 * x - 0.3) < 0.004", 1 + 0.37**2
    assert flow(channel, 2000) == pytest.approx(1 + 2000 * 0.008 / stretch, rel=0.06)
    barrier = "abs(x - 0.37 * y - 0.3) < 0.004"
    assert flow(barrier, 4e-4) == pytest.approx(1 / (1 + 0.008 / 4e-4 / stretch), rel=0.1)


def test_a_thin_material_that_conducts_as_it_should_gets_no_warning(mlsgd):
    run = mlsgd("solve", settings={"materials.fault": {
        "region": "abs(y - 0.3 * x - 0.2) < 0.003", "field": {"mean": 5}}})
    assert not [warning for warning in run.result["warnings"] if "materials" in warning]
