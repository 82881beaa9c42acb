"""docs/problem.schema.json and the program accept the same keys, types and ranges."""

import copy
import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor

import jsonschema
import pytest
from conftest import ROOT, SMALL, strict_json

SCHEMA = strict_json(ROOT / "docs/problem.schema.json")
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)
OWN_NAME = "left"
LEFT_OUT = object()
MEASURED = {"at": [0.2, 0.2], "value": 1}

# What a problem needs for the keys below a path to count. A new key of this kind needs a row.
CONTEXTS = {
    "domain.mesh": {"domain": {"mesh": str(ROOT / "tests/meshes/square.msh")}},
    "materials.left": {"materials": {"left": {"region": "x < 0.5"}}},
    "parameters.left": {"parameters": {"left": {"normal": [0, 1]}}},
    **{f"parameters.left.{kind}": {"parameters": {"left": {}}}
       for kind in ("lognormal", "uniform")},
    "time": {"time": {"periods": 1}},
    "field.measurements": {"field": {**SMALL["field"], "measurements": MEASURED}},
    "materials.left.field.measurements": {
        "materials": {"left": {"region": "x < 0.5", "field": {"measurements": MEASURED}}}},
    "field.ensemble": {"field": {}},
    "constraints.over_time": {"time": {"periods": 1}, "constraints": {"sum": 1, "upper": 1}},
    "constraints.when": {"time": {"periods": 1}},
    "boundary.left": {"boundary": {"left": {"value": 0}}},
    "boundary.left.flux": {"boundary": {"left": {"flux": 0}}},
    **dict.fromkeys(["boundary.left.transfer", "boundary.left.ambient"],
                    {"boundary": {"left": {"transfer": 1, "ambient": 0}}}),
    **dict.fromkeys(["control.parts", "control.acts_as"], {
        "control": {"cost": 1, "kind": "boundary", "parts": "top", "acts_as": "flux"}}),
    **dict.fromkeys(["control.centres", "control.width"], {
        "control": {"cost": 1, "kind": "wells", "centres": [[0.5, 0.5]], "width": 0.1}}),
    **dict.fromkeys(["control.wells", "control.direction", "control.radius"], {
        "control": {"kind": "wells", "wells": {"at": [0.5, 0.5]}}}),
    "outputs.left": {"outputs": {"left": {"average": 1}}},
    **{f"outputs.left.{kind}": {"outputs": {"left": {}}} for kind in ("at", "max", "min", "flow")},
    "objective": {"outputs": {"x": {"average": 1}}},
    "constraints": {"outputs": {"x": {"average": 1}},
                    "constraints": {"output": "x", "upper": 9e99}},
    "constraints.sum": {"constraints": {"upper": 1}},
    "constraints.equals": {"constraints": {"output": "x"}},
    "risk.weight": {"risk": {"measure": "mean_variance", "weight": 1}},
    "risk.aversion": {"risk": {"measure": "entropic", "aversion": 1}},
    "risk.level": {"risk": {"measure": "cvar", "level": 0.9}},
    "method.batch": {"method": {"name": "bmlsgd"}},
    "method.step": {"method": {"name": "bmlsgd", "step": {"rule": "decay"}}},
}
VALUES = [LEFT_OUT, None, True, "", "x", -1, 0, 0.5, 1, 2.0, 2**62, [], [1], [2, 2], [0, 2],
          [1.5, 1], [1] * 4, [None], ["top"], [[0, 1]], [[0, 1], [0, 1]], [[0, 1, 2, 3]], {},
          {"unheard_of": 1}, {"file": "a.npy", "order": "msh"}, {"file": "a.npy"},
          {"file": "a.npy", "scale": "ln"}, {"value": 2, "scale": "linear"}, {"value": 2}]
# No schema knows files, formulas, the machine, the domain's axes and names, or how values compare.
BEYOND_A_SCHEMA = re.compile(
    r"No such file|does not parse|region is empty|memory|rank\(s\)|axes|coordinate"
    r"|unknown boundary name|needs a region|low below high|unknown output"
    r"|nothing is to be optimised|outside the domain|only wells take a list|one number or"
    r"|low end|angle\(s\)|not huge|like conductivities|outside the material|a .npy file, got")


def resolved(schema):
    if "$ref" not in schema:
        return schema
    shared = SCHEMA["$defs"][schema["$ref"].removeprefix("#/$defs/")]
    return {**schema, **shared}


def keys_of(schema, path):
    """A material's field shares the top level's schema, but takes no ensemble."""
    return {name: inner for name, inner in schema.get("properties", {}).items()
            if name != "ensemble" or path == ("field",)}


def places(schema=SCHEMA, path=()):
    """Each key's path and schema. The object that names an array counts as a value."""
    if path:
        yield path, resolved(schema)
    if schema.get("$ref") in ("#/$defs/data", "#/$defs/conductivity"):
        return
    schema = resolved(schema)
    if isinstance(schema.get("additionalProperties"), dict):
        yield from places(schema["additionalProperties"], (*path, OWN_NAME))
    for name, inner in keys_of(schema, path).items():
        yield from places(inner, (*path, name))


def edges(schema):
    """Each name, and the values on both sides of each limit."""
    yield from schema.get("enum", [])
    for limit in ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"):
        if limit in schema:
            at = schema[limit]
            yield from (at - 1, at, at + 1) if isinstance(at, int) else (at / 2, at, at * 2)
    if "items" in schema:
        yield from ([value, value] for value in edges(schema["items"]))
    if schema.get("maxItems", 100) < 100:
        yield from ([1] * (schema["maxItems"] + more) for more in (0, 1))


def problem_with(path, value):
    problem = dict(SMALL)
    for length in range(1, len(path) + 1):
        problem.update(CONTEXTS.get(".".join(path[:length]), {}))
    problem = place = copy.deepcopy(problem)
    for key in path[:-1]:
        place = place.setdefault(key, {})
    place[path[-1]] = value
    if value is LEFT_OUT:
        del place[path[-1]]
    return problem


def named(rows):
    return [pytest.param(path, schema, id=".".join(path)) for path, schema in rows]


@pytest.mark.long
@pytest.mark.parametrize("path, schema", named(places()))
def test_schema_and_program_accept_the_same_values(mlsgd, path, schema):
    # The folder is looked at only once the problem is accepted, and that one ends the run.
    (mlsgd.folder / "file").touch()

    def difference(number, value):
        problem, file = problem_with(path, value), mlsgd.folder / f"{number}.json"
        file.write_text(json.dumps(problem))
        message = mlsgd("solve", problem=file, out=mlsgd.folder / "file", status=2).stderr
        accepted = "is a file, not a folder" in message
        agrees = jsonschema.Draft202012Validator(SCHEMA).is_valid(problem) == accepted
        if not agrees and (accepted or not BEYOND_A_SCHEMA.search(message)):
            return f"{value!r}: {message}"

    values = {repr(value): value for value in (*VALUES, *edges(schema))}.values()
    # Some MPIs sleep while they load.
    with ThreadPoolExecutor(16) as pool:
        differences = [text for text in pool.map(difference, itertools.count(), values) if text]
    assert not differences, "\n".join(differences)


@pytest.mark.parametrize("path, schema", named(
    (path, schema) for path, schema in [((), SCHEMA), *places()]
    if schema.get("additionalProperties") is False and "order" not in schema["properties"]))
def test_schema_manual_and_program_know_the_same_keys(mlsgd, path, schema):
    message = mlsgd("solve", settings={".".join([*path, "unheard_of"]): 1}, status=2).stderr
    assert set(message.split("The keys here are ")[1].strip().split(", ")) == {
        *keys_of(schema, path)}
    manual = (ROOT / "docs/program.md").read_text()
    assert all(re.search(rf'[`."]{re.escape(key)}[`."]', manual) for key in schema["properties"])


@pytest.mark.parametrize("path, schema", named(
    (path, schema) for path, schema in places() if "enum" in schema and path != ("format",)))
def test_schema_and_program_know_the_same_names(mlsgd, path, schema):
    message = mlsgd("solve", problem=problem_with(path, "unheard_of"), status=2).stderr
    assert {*re.search("is not one of (.*);", message)[1].split(", ")} == {*schema["enum"]} - {None}


def test_stored_shipped_and_filled_problems_pass_the_schema(mlsgd):
    VALIDATOR.check_schema(SCHEMA)
    VALIDATOR.validate(strict_json(ROOT / "tests/program/format_1/problem.json"))
    for path in (ROOT / "examples/problems").glob("*.json"):
        VALIDATOR.validate(strict_json(path))
        filled = mlsgd("sample", "--samples", 1, problem=path, settings={"domain.refinements": 0})
        VALIDATOR.validate(filled.result["problem"])
