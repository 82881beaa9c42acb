#!/usr/bin/env bash
# Builds the program with one MPI after another, chosen as users choose it. Each must give the bits
# of MPICH on one rank, carry messages above 2 GB, and name a launcher that is not its own.
# It installs Debian's Open MPI, and needs 10 GB of memory.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/machines/common.sh
source tests/machines/common.sh
trap 'rm -rf "$log" "$out"' EXIT
build=$work/mpis
out=$(mktemp -d)

# Only main.cpp is compiled again.
configure() {
  rm -f "$build/CMakeCache.txt"
  quietly cmake --preset release -B "$build" "$@"
}

solve() {
  rm -rf "$out/run"
  "$@" "$build/bin/mlsgd" solve examples/problems/paper.json --out "$out/run" --set method.name=auto \
    --set 'budget={"work": 5e7}' --set domain.refinements=2
}

# try NAME OTHER_LAUNCHER
try() {
  quietly cmake --build "$build" --parallel "$(nproc)" --target mlsgd_program test_foundations
  quietly "$build/bin/mlsgd" --version
  says "built with $1"
  local mpiexec
  mpiexec=$(sed -n 's/^MPIEXEC_EXECUTABLE:FILEPATH=//p' "$build/CMakeCache.txt")
  if [[ ! -e $out/control.npy ]]; then
    quietly solve "$mpiexec" -n 1
    cp "$out/run/control.npy" "$out"
  fi
  for ranks in 2 3; do
    quietly solve "$mpiexec" -n $ranks
    grep -q "\"ranks\": $ranks" "$out/run/result.json" || fail "$1 did not run $ranks ranks"
    cmp "$out/control.npy" "$out/run/control.npy"
  done
  quietly "$mpiexec" -n 3 "$build/bin/test_foundations" '[mpi]'
  quietly "$mpiexec" -n 2 "$build/bin/test_foundations" '[huge]'
  refused solve "$2" -n 2
  says "launcher mismatch"
  [[ ! -e $out/run ]] || fail "a refused run wrote its folder"
  echo "$1: passed"
}

cmake/packages.sh build plot test openmpi

configure
try "MPICH 4.0" mpiexec.openmpi

configure -DMPI_CXX_COMPILER=mpicxx.openmpi
try "Open MPI 4" mpiexec.mpich

conda_forge openmpi5 openmpi=5
MPI_HOME=$prefix configure
try "Open MPI 5" mpiexec.mpich

conda_forge mpich3 mpich=3.4
PATH=$prefix/bin:$PATH configure
try "MPICH 3.4" mpiexec.openmpi

conda_forge mpich5 mpich=5
configure -DMPI_HOME="$prefix"
try "MPICH 5" mpiexec.openmpi

configure -DCMAKE_DISABLE_FIND_PACKAGE_MPI=ON
says "built WITHOUT MPI"
quietly cmake --build "$build" --target mlsgd_program
refused solve mpiexec.mpich -n 2
says "built without MPI"
echo "no MPI: passed"
