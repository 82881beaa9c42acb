"""The program's commands.

`problem` is the path of a problem file, or a dict with the same keys, in which arrays may stand for
lists and .npy files. `changes` maps "key.path" to a value, as --set does. `out` is the folder for
the files; without it they are kept as long as the result is. `verbose` prints as the program does.
"""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Optional, Union

from numpy.typing import ArrayLike

from .errors import ComputationFailed, Error, Infeasible, InvalidInput
from .folders import Folder, Scratch
from .interrupts import stoppable_command
from .meanings import as_control, is_in_space
from .native import core
from .problems import Input, PathLike, Problem
from .results import Evaluation, Result, Samples, Solution, Sweep
from .values import has_labels, is_a
from .verdicts import accepted, warn

Changes = Optional[Mapping[str, Any]]
FAILED, INFEASIBLE, INTERRUPTED = 1, 3, 130


def stamp(path: Path) -> Optional[tuple[int, int]]:
    """It changes when a run replaces the file."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None


class Call:
    """One run of the program, in this process."""

    def __init__(self, out: Optional[PathLike], threads: Optional[int], verbose: bool,
                 resume: bool = False) -> None:
        if resume and out is None:
            raise InvalidInput("resume needs the `out` of the run that is to go on")
        self.given_out, self.verbose = out, verbose
        self.options = [] if threads is None else [f"--threads={threads}"]
        self.options += [] if verbose else ["--quiet"]
        self.options += ["--resume"] if resume else []
        self.descriptions: dict[str, str] = {}

    @contextmanager
    def opened(self) -> Iterator[Call]:
        scratch = Scratch()
        with tempfile.TemporaryDirectory(prefix="mlsgd-") as inputs, scratch.opened() as own:
            self.inputs = Path(inputs)
            self.out = own / "out" if self.given_out is None else Path(self.given_out).absolute()
            self.folder = Folder(self.out, scratch if self.given_out is None else None)
            yield self

    def run(self, command: list[str], given: Input) -> int:
        if not self.verbose:
            warn(given.notes, depth=2)
        # Beside the results, whose `problem` names them.
        self.descriptions |= given.save_arrays(self.out / "arrays")
        problem = self.inputs / "problem.json"
        if given.path is None:
            problem.write_bytes(given.text())
        line = [*command, str(given.path or problem), f"--out={self.out}", *self.options,
                *given.options()]
        words, values = ([os.fsencode(word) for word in part] for part in (line, given.values()))
        if self.verbose:
            sys.stdout.flush()
        try:
            status, interrupted = stoppable_command(lambda: core.run_command(words, values))
        except Error as error:
            message = str(error).removeprefix(f"{problem}: ")
            for file, description in self.descriptions.items():
                message = message.replace(file, description)
            raise type(error)(message) from None
        if interrupted and command[0] not in ("solve", "sweep"):
            raise KeyboardInterrupt
        return status


def solve(problem: Problem, *, changes: Changes = None, out: Optional[PathLike] = None,
          resume: bool = False, threads: Optional[int] = None, verbose: bool = False) -> Solution:
    """Finds the control. After Ctrl-C it returns the last one, with `stop == "signal"`."""
    with Call(out, threads, verbose, resume).opened() as call:
        status = call.run(["solve"], Input(["solve"], problem, changes or {}))
        return accepted(Solution(call.folder), worse_than_start=status == FAILED)


def swept(values: Any) -> Any:
    """A Series or a DataArray keeps its labels, which then name the runs."""
    if is_a(values, "pandas", "DataFrame", "MultiIndex") or is_a(values, "xarray", "Dataset"):
        raise InvalidInput(f"a sweep's values are a {type(values).__name__}, which does not say "
                           "what one value is. Give a list, with an entry for each run")
    if not has_labels(values):
        return list(values)
    if values.ndim > 1 and is_in_space(values.isel({dim: 0 for dim in values.dims[1:]})):
        raise InvalidInput(f"a sweep goes along the first dimension, which is {values.dims[0]}; "
                           "put that of the runs first")
    return values


def sweep(problem: Problem, key: str, values: Iterable[Any], *, changes: Changes = None,
          out: Optional[PathLike] = None, resume: bool = False, threads: Optional[int] = None,
          verbose: bool = False) -> Sweep:
    """Solves for each value of a key. After Ctrl-C it returns the runs that were finished."""
    labelled = swept(values)
    values = list(labelled)
    if not values:
        raise InvalidInput("sweep needs at least one value")
    with Call(out, threads, verbose, resume).opened() as call:
        before = stamp(call.out / "sweep.csv")
        status = call.run(["sweep", f"--vary={key}=null"],
                          Input(["solve"], problem, changes or {}, key, values))
        if stamp(call.out / "sweep.csv") == before:
            raise KeyboardInterrupt
        runs = Sweep(call.folder, labelled)
    if status == INFEASIBLE:
        raise Infeasible(f"the constraints cannot be met for any value of {key}", runs)
    if status == FAILED:
        raise ComputationFailed("a run of the sweep ended worse than it began", runs)
    for value, run in zip(values, runs):
        doubts = run.warnings + ([run.advice] if run.stop == "infeasible" else [])
        warn(f"{key} = {value}: {doubt}" for doubt in doubts)
    if status == INTERRUPTED:
        warn([f"The sweep was interrupted after {len(runs)} of its {len(values)} values."])
    return runs


def evaluate(problem: Problem, control: Union[ArrayLike, PathLike, Solution], samples: int, *,
             changes: Changes = None, out: Optional[PathLike] = None,
             threads: Optional[int] = None, verbose: bool = False) -> Evaluation:
    """Judges a control on the samples that `sample` draws with the same seed and level."""
    command = ["evaluate", f"--samples={samples}"]
    with Call(out, threads, verbose).opened() as call:
        given = Input([*command, "--control=control.npy"], problem, changes or {})
        if isinstance(control, (str, os.PathLike)):
            file = Path(control)
        else:
            array = control.control if isinstance(control, Solution) else control
            file = as_control(array, "control", given.layouts[0]).saved(call.inputs)
            call.descriptions[f"--control: {file}"] = "control"
        call.run([*command, f"--control={file}"], given)
        result = Evaluation(call.folder)
    warn(result.warnings)
    return result


def sample(problem: Problem, samples: int, *, changes: Changes = None,
           out: Optional[PathLike] = None, threads: Optional[int] = None,
           verbose: bool = False) -> Samples:
    """Draws the log-coefficient on the finest mesh."""
    command = ["sample", f"--samples={samples}"]
    with Call(out, threads, verbose).opened() as call:
        call.run(command, Input(command, problem, changes or {}))
        result = Samples(call.folder)
    warn(result.warnings)
    return result


def diagnose(problem: Problem, samples: Optional[int] = None, *, changes: Changes = None,
             out: Optional[PathLike] = None, threads: Optional[int] = None,
             verbose: bool = False) -> Result:
    """Checks the derivatives and measures the levels' rates. A check that fails raises."""
    command = ["diagnose"] + ([] if samples is None else [f"--samples={samples}"])
    with Call(out, threads, verbose).opened() as call:
        before = stamp(call.out / "result.json")
        try:
            call.run(command, Input(command, problem, changes or {}))
        except ComputationFailed as error:
            if stamp(call.out / "result.json") != before:
                error.result = Result(call.folder)
            raise
        result = Result(call.folder)
    warn(result.warnings)
    return result
