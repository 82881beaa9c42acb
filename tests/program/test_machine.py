"""Launchers, schedulers and limits, as clusters have them."""

import os
import resource
import signal
import subprocess

import pytest
from conftest import MPIEXEC, PROGRAM

SRUN = {"SLURM_STEP_ID": "0", "SLURM_NTASKS": "4", "SLURM_STEP_NUM_TASKS": "4"}


def test_the_version_says_whether_there_is_mpi():
    version = subprocess.run([PROGRAM, "--version"], capture_output=True, text=True).stdout
    assert version.startswith("mlsgd ") and "MPI" in version
    assert MPIEXEC is None or "without MPI" not in version


@pytest.mark.long
@pytest.mark.parametrize("env", [{"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"},
                                 {**SRUN, "SLURM_PROCID": "0"}, {**SRUN, "SLURM_PROCID": "3"},
                                 {"PALS_RANKID": "1"}])
def test_a_launcher_that_starts_separate_processes_is_named(mlsgd, env):
    mlsgd.refuses(["mismatch", "MLSGD_SEPARATE_RUNS"], "solve", env=env)
    mlsgd("solve", env={**env, "MLSGD_SEPARATE_RUNS": "1"})


@pytest.mark.parametrize("env", [{"SLURM_NTASKS": "4", "SLURM_PROCID": "0"},
                                 {**SRUN, "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"},
                                 {**SRUN, "SLURM_PROCID": "0", "SLURM_STEP_ID": "4294967290"}])
def test_a_batch_script_and_a_shell_in_a_job_are_no_launchers(mlsgd, env):
    assert mlsgd("solve", env=env).result["run"]["ranks"] == 1


@pytest.mark.parametrize("env", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"},
                                 {"OMP_PROC_BIND": "spread", "OMP_NUM_THREADS": "1"}])
def test_openmps_binding_costs_no_threads_and_the_users_mask_holds(mlsgd, env):
    def threads(**keywords):
        return mlsgd("sample", "--samples", 1, **keywords).result["run"]["threads"]
    assert threads(env=env) == threads()
    last_core = max(os.sched_getaffinity(0))
    assert threads(env=env, before=lambda: os.sched_setaffinity(0, {last_core})) == 1


@pytest.mark.long
@pytest.mark.parametrize("limit", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_under_ulimit_a_run_fits_or_says_that_memory_ran_out(mlsgd, limit):
    settings = {"domain.cells": 128, "domain.refinements": 2, "budget": {"steps": 1},
                "method": {"name": "mlsgd", "batch": [8, 4, 4]}}
    statuses = []
    for megabytes in (20, 30, 40, 55, 70, 85, 100, 120, 150, 200, 600):
        def restrict():
            resource.setrlimit(limit, (megabytes << 20,) * 2)
        if subprocess.run([PROGRAM, "--version"], capture_output=True,
                          preexec_fn=restrict).returncode != 0:
            continue  # The loader has no room for the shared libraries.
        run = mlsgd("solve", "--threads", 3, settings=settings, status=None, before=restrict)
        statuses.append(run.status)
        assert run.status == 0 or (run.status in (1, 2) and "memory" in run.stderr
                                   and "failed" not in run.stderr), run.stderr
    assert statuses[0] != 0 and statuses[-1] == 0


@pytest.mark.long
def test_a_limit_on_processor_time_saves_the_run(mlsgd):
    run = mlsgd("solve", settings={"budget": {"time": "1h"}}, status=128 + signal.SIGXCPU,
                before=lambda: resource.setrlimit(resource.RLIMIT_CPU, (1, 30)))
    assert run.result["stop"] == "signal" and (run.out / "checkpoint.bin").exists()
