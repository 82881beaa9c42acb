"""The program's commands.

`problem` is the path of a problem file, or a dict with the same keys, in which arrays may stand for
lists and .npy files. `changes` maps "key.path" to a value, as --set does. `out` is the folder for
the files; without it they are kept as long as the result is. `verbose` prints as the program does.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Optional, Union

from numpy.typing import ArrayLike

from .errors import ComputationFailed, Error, Infeasible, InvalidInput
from .folders import Scratch
from .interrupts import stoppable_command
from .native import core
from .problems import Input, PathLike, Problem, numeric_array, saved
from .results import Evaluation, Result, Samples, Solution, Sweep, stamp
from .verdicts import accepted, warn

Changes = Optional[Mapping[str, Any]]
FAILED, INFEASIBLE, INTERRUPTED = 1, 3, 130


class Call:
    """One run of the program, in this process."""

    def __init__(self, out: Optional[PathLike], threads: Optional[int], verbose: bool,
                 resume: bool = False) -> None:
        if resume and out is None:
            raise InvalidInput("resume needs the `out` of the run that is to go on")
        self.scratch = Scratch()
        self.out = self.scratch.path / "out" if out is None else Path(out).absolute()
        self.verbose = verbose
        self.options = [f"--out={self.out}"]
        self.options += [] if threads is None else [f"--threads={threads}"]
        self.options += [] if verbose else ["--quiet"]
        self.options += ["--resume"] if resume else []
        self.descriptions: dict[str, str] = {}

    def run(self, command: list[str], given: Input) -> int:
        if not self.verbose:
            warn(given.notes, depth=2)
        # Beside the results, whose `problem` names them.
        given.save_arrays(self.out / "arrays")
        self.descriptions |= {array.file: array.described()
                              for array in given.arrays if array.file is not None}
        problem = self.scratch.path / "problem.json"
        if given.path is None:
            problem.write_bytes(given.text())
        line = [*command, str(given.path or problem), *self.options, *given.options()]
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
    call = Call(out, threads, verbose, resume)
    status = call.run(["solve"], Input(["solve"], problem, changes or {}))
    return accepted(Solution(call.out, call.scratch), worse_than_start=status == FAILED)


def sweep(problem: Problem, key: str, values: Iterable[Any], *, changes: Changes = None,
          out: Optional[PathLike] = None, resume: bool = False, threads: Optional[int] = None,
          verbose: bool = False) -> Sweep:
    """Solves for each value of a key. After Ctrl-C it returns the runs that were finished."""
    values = list(values)
    if not values:
        raise InvalidInput("sweep needs at least one value")
    call = Call(out, threads, verbose, resume)
    before = stamp(call.out / "sweep.csv")
    status = call.run(["sweep", f"--vary={key}=null"],
                      Input(["solve"], problem, changes or {}, key, values))
    if stamp(call.out / "sweep.csv") == before:
        raise KeyboardInterrupt
    runs = Sweep(call.out, call.scratch, values)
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
    call = Call(out, threads, verbose)
    if isinstance(control, (str, os.PathLike)):
        file = Path(control)
    else:
        array = control.control if isinstance(control, Solution) else numeric_array(control)
        file = saved(array, call.scratch.path)
        call.descriptions[f"--control: {file}"] = "control"
    command = ["evaluate", f"--control={file}", f"--samples={samples}"]
    call.run(command, Input(command, problem, changes or {}))
    result = Evaluation(call.out, call.scratch)
    warn(result.warnings)
    return result


def sample(problem: Problem, samples: int, *, changes: Changes = None,
           out: Optional[PathLike] = None, threads: Optional[int] = None,
           verbose: bool = False) -> Samples:
    """Draws the log-coefficient on the finest mesh."""
    call = Call(out, threads, verbose)
    command = ["sample", f"--samples={samples}"]
    call.run(command, Input(command, problem, changes or {}))
    result = Samples(call.out, call.scratch)
    warn(result.warnings)
    return result


def diagnose(problem: Problem, samples: Optional[int] = None, *, changes: Changes = None,
             out: Optional[PathLike] = None, threads: Optional[int] = None,
             verbose: bool = False) -> Result:
    """Checks the derivatives and measures the levels' rates. A check that fails raises."""
    call = Call(out, threads, verbose)
    command = ["diagnose"] + ([] if samples is None else [f"--samples={samples}"])
    before = stamp(call.out / "result.json")
    try:
        call.run(command, Input(command, problem, changes or {}))
    except ComputationFailed as error:
        if stamp(call.out / "result.json") != before:
            error.result = Result(call.out, call.scratch)
        raise
    result = Result(call.out, call.scratch)
    warn(result.warnings)
    return result
