"""Sites and parts as people have them, each with its closed form."""

import itertools

import meshio
import numpy as np
import pytest

CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 0.2}
ACROSS = {"left": {"value": 1}, "right": {"value": 0}, "default": {"flux": 0}}
SIDES = {"left": lambda p: p[0] == 0, "right": lambda p: p[0] == 1}
KINDS = {(0, 1): 15, (1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4}  # By dimension and corners.


def through_layers(*layers):
    """½∫u² where u falls from 1 to 0 through layers of these widths and conductivities."""
    widths, conductivities = np.array(layers).T
    u = 1 - np.r_[0, np.cumsum(widths / conductivities)] / np.sum(widths / conductivities)
    return widths @ (u[:-1]**2 + u[:-1] * u[1:] + u[1:]**2) / 6


def grid(dimension, cells=4, start=0, stop=None):
    """The simplices of the unit square or cube, between two of its planes across x."""
    corners = itertools.product(range(start, stop or cells), *[range(cells)] * (dimension - 1))
    return [[tuple(point / cells) for point in np.cumsum([corner, *path], axis=0)]
            for corner in corners for path in itertools.permutations(np.eye(dimension))]


def gmsh(groups, sides=SIDES, more=(), plane="xyz", apart=False):
    """Format 2.2, from named lists of cells. Nodes are listed in a shuffled order."""
    dimension = len(next(iter(groups.values()))[0][0])
    tags, elements = {}, []
    for number, (name, cells) in enumerate(groups.items()):
        part = number if apart else 0
        elements += [(dimension, name, [(point, part) for point in cell]) for cell in cells]
        facets = {f for cell in cells for f in itertools.combinations(sorted(cell), dimension)}
        elements += [(dimension - 1, side, [(point, part) for point in facet])
                     for side, holds in sides.items() for facet in sorted(facets)
                     if all(map(holds, facet))]
    elements += [(len(points) - 1, name, [(point, 0) for point in points]) for name, points in more]
    nodes = sorted({node for *_, corners in elements for node in corners})
    for position in np.random.default_rng(1).permutation(len(nodes)):
        tags[nodes[position]] = len(tags) + 1
    names = {key: n for n, key in enumerate(dict.fromkeys(e[:2] for e in elements), 1)}
    sections = {
        "PhysicalNames": [f'{d} {n} "{name}"' for (d, name), n in names.items()],
        "Nodes": [" ".join(map(str, (tag, *(dict(zip(plane, point)).get(a, 0) for a in "xyz"))))
                  for (point, _), tag in tags.items()],
        "Elements": [" ".join(map(str, (n, KINDS[d, len(corners)], 2, names[d, name], 1,
                                        *map(tags.get, corners))))
                     for n, (d, name, corners) in enumerate(elements, 1)]}
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
        for name, lines in sections.items())


class Site:
    """Judges a well that is switched off, so that J is the misfit of the data alone."""

    def __init__(self, mlsgd, kind="mesh", dimension=2):
        self.mlsgd, self.dimension, self.on_box = mlsgd, dimension, kind == "box"
        np.save(mlsgd.folder / "off.npy", [0.0])
        self.mesh(gmsh({"soil": grid(dimension)}))

    def mesh(self, text):
        (self.mlsgd.folder / "m.msh").write_text(text)
        return meshio.read(self.mlsgd.folder / "m.msh", "gmsh")

    def array(self, values, name="d.npy"):
        np.save(self.mlsgd.folder / name, values)
        return name

    def problem(self, refinements=1, **keys):
        box = {"box": [[0, 1]] * self.dimension, "cells": 4}
        domain = {**(box if self.on_box else {"mesh": "m.msh"}), "refinements": refinements}
        well = {"kind": "wells", "centres": [[0.3] * self.dimension], "width": 0.1, "cost": 0}
        return {"domain": domain, "field": CERTAIN, "target": 0, "boundary": ACROSS,
                "control": well, **keys}

    def words(self, samples=2):
        return "evaluate", "--control", self.mlsgd.folder / "off.npy", "--samples", samples

    def __call__(self, settings=None, **keys):
        result = self.mlsgd(*self.words(), problem=self.problem(**keys), settings=settings).result
        return result["objective"]["value"], " ".join(result["warnings"])

    def refuses(self, causes, **keys):
        self.mlsgd.refuses(causes, *self.words(), problem=self.problem(**keys))


def right(value, share=1e-3):
    """With no warning."""
    return pytest.approx(value, rel=share), ""


@pytest.fixture(params=itertools.product(["box", "mesh"], [2, 3]), ids=lambda p: f"{p[0]}{p[1]}")
def anywhere(mlsgd, request):
    return Site(mlsgd, *request.param)


@pytest.fixture
def site(mlsgd):
    return Site(mlsgd)


def test_layers_from_a_formula_and_from_materials(anywhere):
    layered = right(through_layers((0.25, 0.01), (0.75, 1)))
    assert anywhere(field={**CERTAIN, "mean": "x < 0.25 ? log(0.01) : 0"}) == layered
    clay = {"region": "x < 0.25", "field": {"mean": "log(0.01)"}}
    assert anywhere(materials={"clay": clay}) == layered
    tight = [0.01] + [0.03] * (anywhere.dimension - 1)
    assert anywhere(materials={"clay": {"region": "x < 0.25", "anisotropy": tight}}) == layered
    lens = {"gravel": {"region": "x > 0.25 && x < 0.5", "field": {"mean": "log(1e10)"}}}
    assert anywhere(materials=lens) == right(through_layers((0.25, 1), (0.25, 1e10), (0.5, 1)))


def test_a_cooled_side_at_any_datum(anywhere):
    for datum in (0, 1e6):
        cooled = {**ACROSS, "left": {"value": datum + 1},
                  "right": {"transfer": 3, "ambient": datum - 2}}
        assert anywhere(boundary=cooled, target=datum) == right((1 - 1.25 + 1.25**2) / 6)


def test_an_array_with_a_value_for_each_cell(anywhere):
    if anywhere.on_box:
        mean = anywhere.array(np.broadcast_to(np.log([0.01, 1, 1, 1]), [4] * anywhere.dimension))
    else:
        mesh = meshio.read(anywhere.mlsgd.folder / "m.msh", "gmsh")
        centres = mesh.points[mesh.cells[0].data].mean(axis=1)
        mean = {"file": anywhere.array(np.log(0.01) * (centres[:, 0] < 0.25)), "order": "msh"}
    layered = right(through_layers((0.25, 0.01), (0.75, 1)))
    assert anywhere(field={**CERTAIN, "mean": mean}) == layered


def test_a_well_outside_is_refused_unless_it_reaches_in(anywhere):
    def wells(x):
        return {"kind": "wells", "centres": [[x] + [0.5] * (anywhere.dimension - 1)],
                "width": 0.1, "cost": 0}
    assert anywhere(control=wells(1.2)) == right(1 / 6)
    anywhere.refuses(["control.centres[0]", "x = 1.6", "0.6 outside"], control=wells(1.6))


@pytest.mark.parametrize("mark", [1e30, np.nan, np.float32(-3.4e38)])
def test_marks_for_no_data_matter_only_where_they_count(mlsgd, mark):
    site = Site(mlsgd, "box")
    x = np.tile(np.linspace(0, 1, 9), (9, 1))
    target = site.array(np.where(x > 0.5, mark, 0.1))
    assert site(boundary={}, target=target, weight="x < 0.5") == right(0.0025)
    # A mask falls from 1 to 0 within the next cell.
    mask = site.array(x <= 0.5, "w.npy")
    assert site(boundary={}, target=target, weight=mask) == right(0.0028125)
    site.refuses(["target", "d.npy", "no data", "x = 0.625"], target=target, weight="x < 0.7")
    site.refuses(["source", "no data"], source=target)
    covered = {"rock": {"region": "x > 0.5", "field": {"mean": 0.1}}}
    assert site(field={**CERTAIN, "mean": target}, materials=covered) == right(1 / 6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_groups_of_cells_are_materials(mlsgd, dimension):
    site = Site(mlsgd, "mesh", dimension)
    site.mesh(gmsh({"Clay 1.a": grid(dimension, stop=1), "sand": grid(dimension, start=1)}))
    assert site({"materials.clay 1.a.field.mean": "log(0.01)"}) == right(
        through_layers((0.25, 0.01), (0.75, 1)))
    assert site(materials={"sand": {"weight": 0}}) == right((1 - 0.75**3) / 6)
    site.refuses(["materials.silt", "Clay 1.a, sand"], materials={"silt": {"source": 1}})
    site.refuses(["materials.sand", "materials.top", "overlap"],
                 materials={"sand": {}, "top": {"region": "y > 0.6"}})
    assert "materials.far" in site(materials={"far": {"region": "x > 2", "source": 1}})[1]


def test_a_material_with_a_field_of_its_own(mlsgd):
    samples = 1000
    problem = Site(mlsgd, "box").problem(
        field={"variance": 1, "smoothness": 2, "correlation_length": 5, "mean": 2},
        materials={"own": {"region": "x > 0.7", "field": {"variance": 4}},
                   "shifted": {"region": "x < 0.3", "field": {"mean": -3}}})
    y = mlsgd("sample", "--samples", samples, problem=problem).field[:, 4, [1, 4, 7]]
    error = 4 / np.sqrt(samples)
    assert np.all(np.abs(y.mean(axis=0) - [-3, 2, 2]) < error * np.array([1, 1, 2]))
    assert y.var(axis=0) == pytest.approx([1, 1, 4], rel=error * np.sqrt(2))
    assert np.corrcoef(y.T)[1, 0] > 0.98 and abs(np.corrcoef(y.T)[1, 2]) < error


def test_conditions_on_an_inner_line_and_on_a_point(site):
    site.mesh(gmsh({"soil": grid(2)}, {**SIDES, "river": lambda p: p[0] == 0.5},
                   [("spring", [(0.25, 0.5)])]))
    # u = 2/3 at the river: 4 (1 - u) flows in, and 2 u out to the right, less 2 (1 - u).
    leaky = {**ACROSS, "river": {"transfer": 2, "ambient": 1}}
    assert site(boundary=leaky) == right((1 + 2 / 3 + 4 / 9) / 12 + 4 / 9 / 12)
    assert "boundary.river" in site(boundary={**ACROSS, "river": {"flux": 0}})[1]
    # A strong conductor spreads the spring's rate of 3 evenly.
    pond = {"default": {"flux": 0}, "spring": {"flux": 3}}
    assert site(boundary=pond, reaction=1, anisotropy=1e5) == right(4.5)
    assert "single point" in site(boundary={**ACROSS, "spring": {"value": 2}})[1]


def test_loose_lines_and_lost_groups_are_refused_only_when_used(site):
    text = gmsh({"soil": grid(2)}, more=[("road", [(2, 0), (3, 0)]), ("mast", [(0.1, 0.1)])])
    site.mesh(text.replace("$PhysicalNames\n5\n", '$PhysicalNames\n6\n1 77 "lost"\n'))
    assert site() == right(1 / 6)
    for name, cause in (("road", "loose"), ("mast", "embed"), ("lost", "Save all"),
                        ("soil", "group of cells")):
        site.refuses([f"boundary.{name}", cause], boundary={name: {"value": 1}})


@pytest.mark.parametrize("plane", ["xz", "yz"])
def test_an_upright_section_of_quadrilaterals(site, plane):
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    quads = [[((i + a) / 4, (j + b) / 4) for a, b in corners] for i in range(4) for j in range(4)]
    site.mesh(gmsh({"soil": quads}, plane=plane))
    assert site(target=f"1 - {plane[0]} + z") == right(1 / 6)
    absent = "y" if plane == "xz" else "x"
    site.refuses([f"there is no {absent}", plane], target=absent)
    out = site.mlsgd("sample", "--samples", 1, problem=site.problem()).out
    assert list(np.ptp(meshio.read(out / "field.vtu").points, axis=0)) == [
        axis in plane for axis in "xyz"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_parts_that_were_never_joined(mlsgd, dimension):
    site = Site(mlsgd, "mesh", dimension)
    site.mesh(gmsh({"a": grid(dimension, stop=2), "b": grid(dimension, 6, start=3)}, apart=True))
    warning = site()[1]
    assert "coincide" in warning and "x = 0.5" in warning and "BooleanFragments" in warning
    inner = [[tuple(0.31 + 0.3 * np.array(p)) for p in cell] for cell in grid(dimension, 2)]
    site.mesh(gmsh({"a": grid(dimension), "b": inner}))
    site.refuses(["m.msh, line", "overlaps", "BooleanFragments"])


def test_nodal_arrays_in_the_files_order_and_by_coordinates(site):
    points = site.mesh(gmsh({"soil": grid(2, 8)})).points[:, :2]
    target = 1 - points[:, 0] + points[:, 1]
    assert site(target={"file": site.array(target), "order": "msh"}) == right(1 / 6)
    value, warning = site(target="d.npy")
    assert value == pytest.approx(1 / 6, rel=1e-3) and '"order": "msh"' in warning
    assert site(target=site.array(np.c_[points, target][::-1])) == right(1 / 6)
    site.refuses(["target", "row", "no node"], target=site.array(np.c_[points + 0.04, target]))


def test_a_narrow_well_shows_with_its_rate(site):
    well = {"kind": "wells", "centres": [[0.3, 0.41]], "width": 1e-3, "cost": 0, "lower": 5,
            "upper": 5}
    out = site.mlsgd("solve", problem=site.problem(control=well, budget={"steps": 2})).out
    shown = meshio.read(out / "control.vtu")
    cells = shown.cells[0].data
    assert shown.point_data["control"][cells].mean() == pytest.approx(5 * 2e-6 * np.pi)


def test_a_small_spread_survives_a_large_datum(mlsgd):
    def spread(datum):
        problem = Site(mlsgd, "box").problem(
            field={**CERTAIN, "variance": 0.1}, boundary={"default": {"value": datum}},
            source=0.5, target=datum, control={"cost": 1e3}, budget={"work": 2e5})
        shown = meshio.read(mlsgd("solve", problem=problem).out / "control.vtu").point_data
        return shown["state_deviation"].max(), shown["state_mean"].max() - datum
    assert spread(1e6) == pytest.approx(spread(0), rel=1e-3)
