#!/usr/bin/env bash
# Fuzzes one parser with libFuzzer under the sanitizers. Its corpus stays in build/fuzz.
# Usage: tests/fuzz/run.sh TARGET [SECONDS], where TARGET.cpp lies beside this script.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=${1:?name a target: checkpoint, formula, gmsh, npy, problem, raster or table}
folder=build/fuzz/$target

sources=("tests/fuzz/$target.cpp")
if [[ $target == problem ]]; then
  sources+=(examples/program/input/{data_reader,decisions,entry,keys,problem_file,site}.cpp)
fi
mkdir -p "$folder/corpus"
printf '#include "%s"\n' "${sources[@]}" |
  clang++ -std=c++20 -O1 -gline-tables-only -fsanitize=fuzzer,address,undefined \
    -fno-sanitize-recover=all -I. -Iinclude -Iexamples/program -isystem /usr/include/eigen3 \
    -x c++ - -o "$folder/fuzzer" -lfmt -ltbb -licui18n -licuuc

seeds=("$folder/corpus")
[[ ! -d tests/fuzz/seeds/$target ]] || seeds+=("tests/fuzz/seeds/$target")
"$folder/fuzzer" -max_total_time="${2:-600}" -timeout=20 -malloc_limit_mb=256 \
  -artifact_prefix="$folder/" "${seeds[@]}"
