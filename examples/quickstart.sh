#!/usr/bin/env bash
# Installs what is missing, builds the program and solves the paper's problem for ten seconds.
# Arguments go to `mlsgd solve`.
set -euo pipefail
cd "$(dirname "$0")/.."

cmake/packages.sh build
cmake --preset release --log-level=WARNING >/dev/null
cmake --build --preset release --target mlsgd_program --parallel "$(nproc)"

# A second run goes beside the first.
out=results/paper
for ((n = 2; ; ++n)); do
  [[ -e $out ]] || break
  out=results/paper-$n
done
build/release/bin/mlsgd solve examples/problems/paper.json --out "$out" "$@"
