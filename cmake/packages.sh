#!/usr/bin/env bash
# Installs the Debian packages of the named groups that this machine lacks.
# Usage: cmake/packages.sh build|plot|python|wheel|test|lint|arm|openmpi|slurm...
set -euo pipefail

declare -A groups=(
  [build]="cmake g++ make libeigen3-dev libtbb-dev libfmt-dev nlohmann-json3-dev
           libicu-dev libcli11-dev libboost-dev libmpich-dev mpich"
  [plot]="python3-numpy python3-matplotlib python3-meshio"
  [python]="pybind11-dev python3-dev python3-numpy"
  [wheel]="python3-pip python3-venv git"
  [test]="catch2 python3-pytest python3-jsonschema procps libmetis-dev pybind11-dev python3-dev
          python3-pandas python3-xarray python3-scipy"
  [lint]="clang clang-format clang-tidy libclang-rt-dev lld flake8 mypy shellcheck git dpkg-dev file
          libbenchmark-dev python3-clang"
  [arm]="g++-aarch64-linux-gnu qemu-user"
  [openmpi]="libopenmpi-dev openmpi-bin"
  [slurm]="slurmctld slurmd slurm-client munge iproute2"
)

wanted=()
for group in "$@"; do
  if [[ ! -v "groups[$group]" ]]; then
    echo "$0: no group '$group'; there are: ${!groups[*]}" >&2
    exit 2
  fi
  read -r -d '' -a names <<<"${groups[$group]}" || true
  wanted+=("${names[@]}")
done

if ! command -v apt-get >/dev/null; then
  echo "This system has no apt-get. Going on, in the hope that it has: ${wanted[*]}" >&2
  exit 0
fi

missing=()
for name in "${wanted[@]}"; do
  [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed* ]] ||
    missing+=("$name")
done
((${#missing[@]} > 0)) || exit 0

as_root=()
if ((EUID != 0)); then
  if ! command -v sudo >/dev/null; then
    echo "Packages are missing and there is no sudo. As root, run:" >&2
    echo "  apt-get install ${missing[*]}" >&2
    exit 1
  fi
  as_root=(sudo)
fi
echo "Installing ${missing[*]}" >&2
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
  apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
