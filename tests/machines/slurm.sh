#!/usr/bin/env bash
# Runs examples/slurm.sh under Debian's Slurm, with srun and with mpiexec, through a time limit, a
# requeue and a resume. It needs root and the program in build/release, and takes some minutes.
set -euo pipefail
cd "$(dirname "$0")/../.."

# In namespaces of its own the cluster has only loopback, and ends with this script.
if [[ ${1-} != --inside ]]; then
  cmake/packages.sh slurm
  exec unshare --net --uts --pid --fork --kill-child --mount-proc "$PWD/tests/machines/slurm.sh" --inside
fi
# shellcheck source=tests/machines/common.sh
source tests/machines/common.sh
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # With 127.0.0.1 alone, getaddrinfo takes IPv4 to be off.
checkout=$PWD
cluster=$(mktemp -d)
trap 'rm -rf "$log" "$cluster"' EXIT
export PATH=$checkout/build/release/bin:$PATH SLURM_CONF=$cluster/slurm.conf
cd "$cluster"

cat >slurm.conf <<END
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
# Also how long a requeued job must wait.
AuthInfo=socket=$cluster/munge.socket,cred_expire=10
StateSaveLocation=$cluster/state
SlurmdSpoolDir=$cluster/spool
SlurmctldPidFile=$cluster/slurmctld.pid
SlurmdPidFile=$cluster/slurmd.pid
SlurmctldLogFile=$cluster/slurmctld.log
SlurmdLogFile=$cluster/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
END
mungekey --create --keyfile munge.key
munged --force --key-file "$cluster/munge.key" --socket "$cluster/munge.socket" \
  --pid-file "$cluster/munge.pid" --log-file "$cluster/munge.log" --seed-file "$cluster/munge.seed"
slurmctld
slurmd

# await SECONDS COMMAND...
await() {
  local end=$((SECONDS + $1))
  shift
  until "$@"; do
    ((SECONDS < end)) || { tail -n 20 ./*.out slurm*.log; fail "waited in vain for: $*"; }
    sleep 1
  done
}
node_is_idle() { [[ $(sinfo --noheader --format %t) == idle ]]; }
job_shows() { scontrol show job "$job" | grep -q "$1"; }
result() { /usr/bin/python3 -c "import json; print(json.load(open('$1/result.json'))$2)"; }
await 60 node_is_idle

# Slurm warns up to a minute early, so a run gets up to 50 of its 60 seconds at a time.
cp "$checkout/examples/problems/paper.json" problem.json
for launcher in "srun --mpi=pmi2" mpiexec.mpich; do
  folder=${launcher%% *}
  job=$(LAUNCHER=$launcher sbatch --parsable --nodes=1 --ntasks-per-node=2 --cpus-per-task=1 \
    --time=2 --signal=B:USR1@70 "$checkout/examples/slurm.sh" problem.json "$folder" \
    --set budget.time=70s --set method.name=auto --set domain.refinements=2)
  await 900 job_shows JobState=COMPLETED
  job_shows 'Restarts=[1-9]' || fail "$launcher: the job was never requeued"
  [[ $(result "$folder/earlier-1" '["stop"]') == signal ]] || fail "$launcher: no signal saved it"
  [[ $(result "$folder" '["stop"]') == time ]] || fail "$launcher: it did not end by its budget"
  [[ $(result "$folder" '["run"]["ranks"]') == 2 ]] || fail "$launcher: it did not have two ranks"
  cmp --bytes "$(stat -c %s "$folder/earlier-1/history.csv")" "$folder"/{,earlier-1/}history.csv
  echo "$launcher: saved, requeued and resumed"
done

refused srun --mpi=none --ntasks=2 mlsgd solve problem.json --out apart
says "launcher mismatch: srun"
[[ ! -e apart ]] || fail "separate processes wrote their folder"
echo "srun without PMI: refused"
