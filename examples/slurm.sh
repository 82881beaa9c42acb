#!/usr/bin/env bash
# An example for Slurm with MPICH. It has NOT been run on a cluster: adapt it to yours.
# Submit it again to go on from the last checkpoint, with any number of nodes.
#
#SBATCH --job-name=mlsgd
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --time=01:05:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
set -euo pipefail

# SIGTERM, two minutes before the limit, makes the run save its state and end.
srun --mpi=pmi2 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  mlsgd solve problem.json --set budget.time=1h --out results --resume
