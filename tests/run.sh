#!/usr/bin/env bash
# Installs what is missing, builds the tests and runs them. Arguments go to CMake's configure step.
set -euo pipefail
cd "$(dirname "$0")/.."

cmake/packages.sh build plot test
cmake --preset release -DCMAKE_REQUIRE_FIND_PACKAGE_Catch2=ON "$@" >/dev/null
cmake --build --preset release --parallel "$(nproc)"
# Several tests mostly wait, for signals or for other ranks.
ctest --preset release --parallel "$(($(nproc) + 1))"
