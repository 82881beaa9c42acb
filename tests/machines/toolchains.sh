#!/usr/bin/env bash
# Tries the toolchains of docs/install.md: toolchains.sh [--all-tests] [ROW...]
# Each row builds and runs small.cpp, or with --all-tests every test that it can link.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tests/machines/common.sh
source tests/machines/common.sh
trap 'rm -f "$log"' EXIT

rows=(oldest newest clang libcxx libcxx18 intel plain arm mac too_old)
all_tests=false
if [[ ${1-} == --all-tests ]]; then
  all_tests=true
  shift
fi
newest_libraries=(fmt=12 eigen=5 tbb-devel=2023 nlohmann_json=3.12 cmake=4
  libboost-headers metis icu cli11 fast_float)
cmake=cmake

configure() {
  quietly "$cmake" -S . -B "$build" -DCMAKE_BUILD_TYPE=Release -DCMAKE_CXX_FLAGS_RELEASE="-O2 -DNDEBUG" \
    -DMLSGD_BUILD_EXAMPLES=OFF -DMLSGD_BUILD_BENCHMARKS=OFF -DMLSGD_INSTALL=OFF \
    -DMLSGD_WARNINGS_AS_ERRORS=ON -DCMAKE_REQUIRE_FIND_PACKAGE_Catch2=ON "$@"
}

configure_in_prefix() {
  cmake=$prefix/bin/cmake
  configure -DCMAKE_PREFIX_PATH="$prefix" -DMPI_HOME="$prefix" -DCMAKE_BUILD_RPATH="$prefix/lib" "$@"
}

make_targets() { quietly "$cmake" --build "$build" --parallel "$(nproc)" --target "$@"; }

# try [TEST...]: with --all-tests these tests too, and without names all.
try() {
  local targets=(test_small)
  if $all_tests; then
    if (($# > 0)); then targets+=("${@/#/test_}"); else targets+=(all); fi
  fi
  make_targets "${targets[@]}"
  local mpiexec
  mpiexec=$(sed -n 's/^MPIEXEC_EXECUTABLE:FILEPATH=//p' "$build/CMakeCache.txt")
  quietly ${mpiexec:+"$mpiexec" -n 2} "$build/bin/test_small"
  says "All tests passed"
  $all_tests || return 0
  quietly ctest --test-dir "$build" --output-on-failure --parallel "$(nproc)" \
    --tests-regex "^($(IFS='|' && echo "${*:-.*}"))(_on_.*)?$"
}

row_oldest() {
  conda_forge oldest gxx=11.1 fmt=9.0 eigen=3.4.0 tbb-devel=2021.1.1 nlohmann_json=3.11.2 \
    cmake=3.21 catch2=2.13 mpich=3.4 boost-cpp=1.74 metis icu cli11
  configure_in_prefix -DCMAKE_CXX_COMPILER="$prefix/bin/g++"
  try
}

row_newest() {
  conda_forge newest gxx=16 "${newest_libraries[@]}" catch2=3 openmpi=5
  configure_in_prefix -DCMAKE_CXX_COMPILER="$prefix/bin/g++"
  try
}

row_clang() {
  conda_forge clang clangxx=23 libstdcxx-devel_linux-64=16 "${newest_libraries[@]}" catch2=3 mpich=5
  configure_in_prefix -DCMAKE_CXX_COMPILER="$prefix/bin/clang++"
  try
}

# The packaged fmt and Catch2 3 are built for libstdc++, so only headers can serve.
with_libcxx() {
  conda_forge "libcxx$1" clangxx="$1" libcxx="$1" libcxx-devel="$1" "${newest_libraries[@]}" \
    catch2=2.13 mpich=5
  configure_in_prefix -DCMAKE_CXX_COMPILER="$prefix/bin/clang++" \
    -DCMAKE_CXX_FLAGS="-stdlib=libc++ -DFMT_HEADER_ONLY" \
    -DCMAKE_EXE_LINKER_FLAGS="-L$prefix/lib -Wl,-rpath,$prefix/lib"
  try foundations fields box optimizer own_pde
}
row_libcxx() { with_libcxx 22; }
row_libcxx18() { with_libcxx 18; }

row_intel() {
  conda_forge intel dpcpp_impl_linux-64=2025.3 gxx=14 "${newest_libraries[@]/tbb-devel=*/tbb-devel}" \
    catch2=3 mpich=5
  refused "$prefix/bin/icpx" -std=c++20 -fsyntax-only -xc++ include/mlsgd/core/requirements.hpp
  says -fp-model=precise
  configure_in_prefix -DCMAKE_CXX_COMPILER="$prefix/bin/icpx"
  try
}

# Debian's own, as if the system were not Linux, and with -Ofast made safe as the message asks.
row_plain() {
  configure -DMLSGD_WITH_MPI=OFF -DCMAKE_CXX_FLAGS=-DMLSGD_PLAIN_SYSTEM \
    -DCMAKE_CXX_FLAGS_RELEASE="-Ofast -fno-fast-math -DNDEBUG"
  try foundations fields box io meshes optimizer own_pde
}

# Debian's libraries for AArch64 are unpacked beside the build, and not installed.
row_arm() {
  cmake/packages.sh arm
  local root=$environments/arm64
  if [[ ! -d $root/usr ]]; then
    local apt=(apt-get -o APT::Architecture=arm64 -o APT::Architectures=arm64
      -o Dir::State::Lists="$root/lists" -o Dir::Cache="$root/cache" -o Dir::State::status=/dev/null)
    mkdir -p "$root/lists/partial" "$root/cache"
    quietly "${apt[@]}" update
    quietly env -C "$root" "${apt[@]}" download libtbb-dev libtbb12 libtbbmalloc2 libtbbbind-2-5 \
      libfmt-dev libfmt9
    for package in "$root"/*.deb; do dpkg-deb --extract "$package" "$root"; done
  fi
  local libraries=$root/usr/lib/aarch64-linux-gnu
  configure -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DMLSGD_WITH_MPI=OFF \
    -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DTBB_DIR="$libraries/cmake/TBB" \
    -Dfmt_DIR="$libraries/cmake/fmt"
  make_targets test_foundations test_fields test_box test_small
  for test in foundations fields box small; do
    quietly qemu-aarch64 -L /usr/aarch64-linux-gnu "$build/bin/test_$test"
  done
}

# Zig's clang brings the headers of macOS. The result can be neither linked nor run here.
row_mac() {
  conda_forge mac zig=0.15 fmt=12 eigen=5 tbb-devel=2023 catch2=2.13
  mkdir -p "$build/include"
  ln -sfn "$prefix"/include/{fmt,oneapi,tbb,catch2} "$prefix/include/eigen3/Eigen" "$build/include/"
  ZIG_GLOBAL_CACHE_DIR=$build quietly "$prefix/bin/zig" c++ -target aarch64-macos -std=c++20 -Wall \
    -Wextra -Werror -Iinclude -Itests -isystem "$build/include" -c tests/machines/small.cpp \
    -o "$build/small.o"
}

# Below the range, CMake and the umbrella header say what is needed.
row_too_old() {
  conda_forge too_old gxx=10 fmt=8 eigen=3.3 tbb-devel=2020
  rm -rf "$build"
  refused cmake -S . -B "$build" -DCMAKE_CXX_COMPILER="$prefix/bin/g++" -DCMAKE_PREFIX_PATH="$prefix"
  for need in "g++ 11" "Eigen 3.4" "oneTBB 2021.1" "fmt 9"; do says "mlsgd needs $need"; done
  refused "$prefix/bin/g++" -std=c++20 -E -Iinclude -I"$prefix/include" -I"$prefix/include/eigen3" \
    include/mlsgd/mlsgd.hpp -o /dev/null
  for need in "g++ 11" "Eigen 3.4" "oneTBB 2021.1" "fmt 9"; do says "$need"; done
  refused g++ -std=c++17 -E -Iinclude -I/usr/include/eigen3 include/mlsgd/mlsgd.hpp -o /dev/null
  says "mlsgd needs C++20"
}

cmake/packages.sh build plot test
(($# > 0)) || set -- "${rows[@]}"
for row in "$@"; do
  [[ " ${rows[*]} " == *" $row "* ]] || fail "there is no row '$row'; there are: ${rows[*]}"
  start=$SECONDS build=$work/$row cmake=cmake
  "row_$row"
  echo "$row: passed after $((SECONDS - start)) s"
done
