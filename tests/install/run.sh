#!/usr/bin/env bash
# Gives a project outside the checkout the library in each of the three ways, with and without MPI.
# It uses the program in build/release, and fetches the last commit.
set -euo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
release=$checkout/build/release
work=$(mktemp -d --tmpdir 'mlsgd é.XXXXXX')
trap 'rm -rf "$work"' EXIT
cp -r tests/install/consumer "$work"
mpiexec=$(sed -n 's/^MPIEXEC_EXECUTABLE:FILEPATH=//p' "$release/CMakeCache.txt")

quietly() { "$@" >"$work/log" 2>&1 || { cat "$work/log"; echo "failed: $*"; return 1; }; }
expect() { [[ $1 == "$2" ]] || { echo "expected '$2', got '$1'"; return 1; }; }

# consume NAME OPTION...: builds and runs the consumer, first without MPI and then with it.
consume() {
  local build=$work/$1
  shift
  quietly cmake -S "$work/consumer" -B "$build" -DCMAKE_EXPORT_COMPILE_COMMANDS=ON "$@"
  if grep -E -- ' -(march|O[0-9]|W)|mpich' "$build/compile_commands.json"; then
    echo "the consumer got flags that it did not ask for"
    return 1
  fi
  quietly cmake --build "$build"
  expect "$("$build/count")" 9
  quietly cmake "$build" -DWITH_MPI=ON
  quietly cmake --build "$build"
  expect "$("$mpiexec" -n 2 "$build/count")" 18
}

solves() {
  "$1/bin/mlsgd" solve "$1/share/mlsgd/problems/paper.json" --out "$work/out" --quiet \
    --set budget.time=null --set budget.steps=2 --set domain.refinements=1
  grep -q '"stop": "steps"' "$work/out/result.json"
  rm -r "$work/out"
  "$1/bin/mlsgd-plot" --help >/dev/null
}

echo "find_package after cmake --install"
quietly cmake --install "$release" --prefix "$work/before"
mv "$work/before" "$work/prefix"
consume installed -DCMAKE_PREFIX_PATH="$work/prefix"
solves "$work/prefix"
quietly cmake --build "$work/installed" --target interface
"$work/installed/interface"

echo "mlsgd::compiled"
expect "$(find "$work/installed" -name 'libmlsgd_compiled*')" ""
quietly cmake --build "$work/installed" --target interface_compiled
"$work/installed/interface_compiled"
if cmake --build "$work/installed" --target other_width >"$work/log" 2>&1; then
  echo "a program with another vector width was linked"
  exit 1
fi
grep -q give_mlsgd_compiled_the_same_march_flags "$work/log"

echo "FetchContent"
consume fetched -DGIT_URL="file://$checkout" -DGIT_TAG="$(git rev-parse HEAD)"
quietly cmake "$work/fetched" -DMLSGD_BUILD_PROGRAM=ON
cmake --build "$work/fetched" --target help | grep '\<mlsgd_program\>' >/dev/null

# Building the program again for each processor takes minutes, so the packages hold the one that is
# there. Without MPI, only its main function is compiled again.
trap 'rm -rf "$work"; cmake "$release" -UMLSGD_PACKAGE_PROCESSORS -DMLSGD_WITH_MPI=ON >/dev/null
      cmake --build "$release" --target mlsgd_program >/dev/null' EXIT
for package in mlsgd mlsgd-serial; do
  echo "Debian package $package"
  with_mpi=$([[ $package == mlsgd ]] && echo ON || echo OFF)
  quietly cmake "$release" -DMLSGD_PACKAGE_PROCESSORS=native -DMLSGD_WITH_MPI="$with_mpi"
  quietly cpack --config "$release/CPackConfig.cmake" -B "$work/deb"
  deb=$(echo "$work/deb/${package}_"*.deb)
  expect "$(dpkg-deb --field "$deb" Depends | grep -q libmpich && echo ON || echo OFF)" "$with_mpi"
  dpkg-deb --extract "$deb" "$work/$package"
  solves "$work/$package/usr"
done
consume packaged -DCMAKE_PREFIX_PATH="$work/mlsgd/usr"

echo "The launcher picks the fastest build that runs here"
builds=$work/mlsgd/usr/libexec/mlsgd
printf '#!/bin/sh\necho avx2\n' >"$builds/mlsgd-x86-64-v3"
chmod +x "$builds/mlsgd-x86-64-v3"
plain=$("$builds/mlsgd-base" --version)
expect "$("$work/mlsgd/usr/bin/mlsgd" --version)" \
  "$(grep -qw avx2 /proc/cpuinfo && echo avx2 || echo "$plain")"
expect "$(MLSGD_PROCESSOR=base "$work/mlsgd/usr/bin/mlsgd" --version)" "$plain"
