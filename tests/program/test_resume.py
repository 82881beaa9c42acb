"""Neither a signal, a full disk nor another run costs a user any result."""

import os
import random
import resource
import signal
import subprocess
import time

import pytest
from conftest import MPIEXEC, Run, contents

ENDLESS = {"budget": {"time": "1h"}, "checkpoint.interval": "10ms"}
SHORT_STEPS = {**ENDLESS, "method.name": "mlsgd"}


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


def start(mlsgd, *words, **keywords):
    """A run that has written a checkpoint, or has ended."""
    line, out = mlsgd.line(*words, **keywords)
    before = stamp(out / "checkpoint.bin")
    process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
                               start_new_session=True)
    while stamp(out / "checkpoint.bin") == before and process.poll() is None:
        time.sleep(0.002)
    return process, out


def finish(process, out):
    stdout, stderr = process.communicate(timeout=60)
    return Run(subprocess.CompletedProcess([], process.returncode, stdout, stderr), out)


def family(pid):
    """A process and all that it started."""
    found = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True).stdout
    return [member for child in found.split() for member in family(int(child))] + [pid]


def kill(process):
    for pid in family(process.pid):
        try:
            os.kill(pid, signal.SIGKILL)
        except ProcessLookupError:
            pass
    process.communicate()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2,
                                    signal.SIGHUP])
def test_a_signal_saves_the_state(mlsgd, number):
    method = {"method.name": "mlsgd"}
    process, out = start(mlsgd, "solve", settings={**method, **ENDLESS, "budget": {"steps": 1e9}})
    process.send_signal(number)
    stopped = finish(process, out)
    assert (stopped.status, stopped.result["stop"]) == (128 + number, "signal")
    assert "--resume" in stopped.stdout

    longer = {**method, "budget": {"steps": stopped.result["steps"] + 5}}
    resumed = mlsgd("solve", "--resume", settings=longer, out=out)
    assert resumed.outcome == mlsgd("solve", settings=longer).outcome


@pytest.mark.long
def test_a_signal_to_one_rank_stops_all(mlsgd):
    process, out = start(mlsgd, "solve", settings=ENDLESS, ranks=2)
    os.kill(family(process.pid)[1], signal.SIGTERM)
    stopped = finish(process, out)
    assert (stopped.status, stopped.result["stop"]) == (143, "signal")


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_the_launcher_is_never_a_success(mlsgd, number):
    process, out = start(mlsgd, "solve", settings=SHORT_STEPS, ranks=2)
    process.send_signal(number)
    stopped = finish(process, out)
    assert stopped.status != 0 and (out / "checkpoint.bin").exists()
    if number == signal.SIGUSR1:
        assert (stopped.status, stopped.result["stop"]) == (128 + number, "signal")
        assert "--resume" in stopped.stdout


@pytest.mark.long
def test_killed_twenty_times_a_run_ends_where_the_unbroken_one_ends(mlsgd):
    settings = {"domain.cells": 16, "domain.refinements": 2, "budget.work": 1.5e8,
                "checkpoint.interval": "1ms"}
    unbroken = mlsgd("solve", settings={**settings, "checkpoint.interval": "1h"})
    chance, out = random.Random(1), mlsgd.folder / "broken"
    for _ in range(20):
        ranks = chance.choice([None, 2, 3, 4]) if MPIEXEC else None
        process, _ = start(mlsgd, "solve", "--resume", "--threads", chance.choice([1, 2]),
                           settings=settings, out=out, ranks=ranks)
        time.sleep(chance.uniform(0, unbroken.result["seconds"] / 100))
        assert process.poll() is None, process.stderr.read()
        kill(process)
    resumed = mlsgd("solve", "--resume", settings=settings, out=out)
    assert "afresh" not in resumed.stderr
    assert resumed.outcome == unbroken.outcome


def test_a_larger_budget_extends_a_finished_run(mlsgd):
    first = mlsgd("solve")
    before, history = first.result, (first.out / "history.csv").read_text()
    longer = mlsgd("solve", "--resume", settings={"budget.work": 1e6}, out=first.out)
    assert longer.result["steps"] > before["steps"] and 5e5 < longer.result["work"] <= 1e6
    assert (first.out / "history.csv").read_text().startswith(history)


def test_after_a_failed_solve_a_run_goes_on_with_other_solver_settings(mlsgd):
    rough = {"domain.cells": 32, "field.variance": 4, "method.name": "mlsgd"}
    out = mlsgd("solve", settings={**rough, "budget": {"steps": 1}}).out
    longer = {**rough, "budget": {"steps": 4}}
    failed = mlsgd("solve", "--resume", settings={**longer, "solver.max_iterations": 1}, out=out,
                   status=1)
    assert "sample" in failed.stderr
    resumed = mlsgd("solve", "--resume", settings={**longer, "solver.max_iterations": 500}, out=out)
    assert resumed.outcome == mlsgd("solve", settings=longer).outcome


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(mlsgd):
    out = mlsgd("solve").out
    sound = (out / "checkpoint.bin").read_bytes()
    flipped = sound[:999] + bytes([sound[999] ^ 1]) + sound[1000:]
    for saved, settings, cause in ((sound, {"field.variance": 0.6}, "field.variance = 0.5"),
                                   (sound, {"seed": 2}, "another problem"),
                                   (sound, {"control.upper": 50}, "control.upper = 50"),
                                   (flipped, {}, "damaged"), (sound[:-100], {}, "cut short"),
                                   (b"", {}, "not a checkpoint")):
        (out / "checkpoint.bin").write_bytes(saved)
        before = contents(out)
        run = mlsgd("solve", "--resume", settings=settings, out=out, status=2)
        assert cause in run.stderr and "checkpoint.bin" in run.stderr
        assert contents(out) == before and not (out / "earlier-1").exists()


def test_earlier_results_are_kept(mlsgd):
    out = mlsgd("solve").out
    first = contents(out)
    assert "earlier-1" in mlsgd("solve", settings={"seed": 2}, out=out).stdout
    second = contents(out)
    mlsgd("evaluate", "--control", out / "control.npy", "--samples", 2, out=out)
    assert contents(out / "earlier-1") == first != second == contents(out / "earlier-2")
    assert contents(out)["control.npy"] == second["control.npy"]


@pytest.mark.parametrize("room", [100, 16000])
def test_a_full_disk_leaves_the_earlier_results(mlsgd, room):
    settings = {"method.name": "mlsgd", "budget": {"steps": 2}}
    out = mlsgd("solve", settings=settings).out
    before = contents(out)
    run = mlsgd("solve", settings={**settings, "seed": 2}, out=out, status=1,
                before=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert "cannot be written" in run.stderr
    assert contents(out / "earlier-1") == before
    assert {**contents(out), "checkpoint.bin": None} == {**before, "checkpoint.bin": None}


@pytest.mark.long
def test_a_disk_that_is_full_for_a_while_gives_a_warning(mlsgd):
    process, out = start(mlsgd, "solve", settings=SHORT_STEPS)
    unlimited = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (100, unlimited[1]))
    assert "will try again" in next(line for line in process.stderr if "Warning" in line)
    before = stamp(out / "checkpoint.bin")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, unlimited)
    while stamp(out / "checkpoint.bin") == before:
        assert process.poll() is None
        time.sleep(0.01)
    process.terminate()
    assert any("checkpoint(s) failed" in text for text in finish(process, out).result["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("flock_reaches", [True, False])
def test_two_runs_do_not_share_a_folder(mlsgd, tmp_path, flock_reaches):
    env = {}
    if not flock_reaches:
        env["LD_PRELOAD"] = str(tmp_path / "local_flock.so")
        subprocess.run(["cc", "-shared", "-xc", "-", "-o", env["LD_PRELOAD"]], check=True,
                       input=b"int flock(int file, int how) { return 0; }")
    process, out = start(mlsgd, "solve", "--threads", 1, settings=SHORT_STEPS)
    try:
        assert "another run" in mlsgd("solve", out=out, status=2, env=env).stderr
    finally:
        kill(process)
    mlsgd("solve", out=out, env=env)
    assert not list(out.glob(".*"))
