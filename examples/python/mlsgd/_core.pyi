from types import SimpleNamespace
from typing import Any, Callable

from .solvers import Adapter

version: str


class StopFlag:
    def set(self) -> None: ...


def read_problem(line: list[bytes], text: bytes, folder: bytes) -> tuple[str, list[str]]: ...
def run_command(line: list[bytes], values: list[bytes]) -> int: ...
def stop_commands(wanted: bool) -> None: ...


def minimize(statement: SimpleNamespace, make_adapter: Callable[[int], Adapter],
             stop: StopFlag) -> dict[str, Any]: ...
