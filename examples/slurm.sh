#!/usr/bin/env bash
# A Slurm job that saves its state before its time limit, requeues itself and goes on:
#
#     sbatch slurm.sh PROBLEM.json FOLDER [--set budget.time=10h ...]
#
# Set LAUNCHER to "mpiexec", or to "srun --mpi=pmix", where your MPI needs that.
#
#SBATCH --job-name=mlsgd
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

read -r -a launcher <<<"${LAUNCHER:-srun --mpi=pmi2}"
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}

# Only this shell gets the warning, since it would kill an mpiexec's helpers. Every launcher passes
# SIGUSR1 on to the ranks.
"${launcher[@]}" mlsgd solve "${1:-problem.json}" --out "${2:-results}" --resume "${@:3}" &
run=$!
warned=false
trap 'warned=true; kill -USR1 $run' USR1

wait $run
status=$?
if $warned; then
  wait $run
  status=$?
  # 138 is the status of a run that SIGUSR1 has stopped.
  if ((status == 138)); then exec scontrol requeue "$SLURM_JOB_ID"; fi
fi
exit $status
