"""What labels can refer to in a problem: its axes, periods, wells and output points."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .errors import InvalidInput
from .interrupts import stoppable_command
from .labels import Entries, periods
from .native import core
from .tables import Table
from .values import AXES


def as_list(value: Any) -> list[Any]:
    """The program takes one entry for a list of one."""
    return value if isinstance(value, list) else [value]


class Layout:
    """Of a problem as the reader has filled it in. `labelled` pairs what was written for a
    labelled array with that array."""

    def __init__(self, filled: dict[str, Any], labelled: Sequence[tuple[Any, Any]]) -> None:
        self._problem, self._labelled = filled, labelled
        self._surveys: dict[str, dict[str, Any]] = {}
        self.domain: dict[str, Any] = filled["domain"]
        self.has_wells: bool = filled["control"]["kind"] == "wells"

    def axes(self) -> list[str]:
        if "box" in self.domain:
            return list(AXES[:len(self.domain["box"])])
        return list(self._survey()["axes"])

    def periods(self) -> list[Entries]:
        """Empty without time."""
        time = self._problem.get("time")
        return [periods(len(as_list(time["periods"])))] if time else []

    def wells(self) -> Entries:
        control = self._problem["control"]
        size, keys = self._rows(control.get("wells") or control["centres"], "control.wells")
        if all(key.isdigit() for way in keys for key in way):
            # As the program names wells that have no name.
            keys.insert(0, [f"W{number + 1}" for number in range(size)])
        return Entries("well", size, keys, are_periods=False)

    def entries_of(self, constraint: int) -> list[Entries]:
        """The points that a constraint limits. Empty for a sum, or an output of one figure."""
        name = "".join(one.get("output", "") for one in
                       as_list(self._problem.get("constraints", []))[constraint:constraint + 1])
        outputs = self._problem.get("outputs", {})
        alike = [output for key, output in outputs.items() if key.lower() == name.strip().lower()]
        points = outputs.get(name, alike[0] if alike else {}).get("at")
        if points is None:
            return []
        size, keys = self._rows(points, f"outputs.{name}.at")
        return [Entries(f"point of {name}", size, keys, optional=True, are_periods=False)]

    def _rows(self, rows: Any, key: str) -> tuple[int, list[list[str]]]:
        """How many a list or a table has, and the ways to label them."""
        for written, value in reversed(self._labelled):
            if written == rows:
                keys = Table(value, key, self.axes()).keys()
                return len(keys[0]), keys
        rows = self._survey(rows, key)["wells"] if isinstance(rows, str) else as_list(rows)
        names = [row["name"] for row in rows if isinstance(row, dict)]
        return len(rows), [names] if names else []

    def _survey(self, wells: str = "", key: str = "") -> dict[str, Any]:
        """Only the program reads meshes and tables, so it is asked by a run without steps."""
        if wells not in self._surveys:
            problem = {"domain": self.domain | {"refinements": 0}, "target": 0, "reaction": 1,
                       "field": {"variance": 0, "smoothness": 1, "correlation_length": 1},
                       "control": {"cost": 1, "wells": wells or None}, "budget": {"steps": 0}}
            with tempfile.TemporaryDirectory(prefix="mlsgd-") as folder:
                path = Path(folder, "problem.json")
                path.write_text(json.dumps(problem))
                line = list(map(os.fsencode, ["solve", str(path), f"--out={folder}", "--quiet"]))
                try:
                    _, interrupted = stoppable_command(lambda: core.run_command(line, []))
                except InvalidInput as error:
                    message = str(error).removeprefix(f"{path}: ")
                    raise type(error)(message.replace("control.wells", key)) from None
                if interrupted:
                    raise KeyboardInterrupt
                self._surveys[wells] = json.loads(path.with_name("result.json").read_bytes())
        return self._surveys[wells]
