#!/usr/bin/env bash
# Runs the clients of examples/python/clients, with scikit-fem, FloPy and MODFLOW 6 from conda-forge.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/machines/common.sh
source tests/machines/common.sh
trap 'rm -f "$log"' EXIT

cmake/packages.sh build python
quietly cmake --preset release
quietly cmake --build --preset release --target mlsgd_python --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}"
version=$(/usr/bin/python3 -c 'import sysconfig; print(sysconfig.get_python_version())')
conda_forge clients python="$version" scikit-fem flopy modflow6 meshio matplotlib-base

export PATH=$prefix/bin:$PATH PYTHONPATH=$PWD/build/release/python OMP_NUM_THREADS=1
for client in heated_plate dewatering_check; do
  echo "$client"
  python "examples/python/clients/$client.py" || fail "$client"
done
