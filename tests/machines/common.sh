# shellcheck shell=bash
# What the scripts of this folder share. They run from the top of the checkout.

work=$PWD/build/machines
environments=${MLSGD_ENVIRONMENTS:-$work/environments}
mkdir -p "$work" "$environments"

# Open MPI starts no more ranks than cores, and none as root, unless it is told to.
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

fail() { echo "FAILED: $*" >&2; exit 1; }
quietly() { "$@" >"$log" 2>&1 || { cat "$log"; fail "$*"; }; }
says() { tr -s ' \n' ' ' <"$log" | grep -q -- "$1" || { cat "$log"; fail "it does not say '$1'"; }; }
refused() { ! "$@" >"$log" 2>&1 || fail "it was not refused: $*"; }
log=$(mktemp "$work/log.XXXXXX")

# conda_forge NAME PACKAGE...: installs them once, and sets `prefix` to their place.
conda_forge() {
  prefix=$environments/$1
  shift
  [[ -f $prefix/packages && $(<"$prefix/packages") == "$*" ]] && return
  command -v micromamba >/dev/null || fail "this check needs micromamba, for conda-forge's packages"
  rm -rf "$prefix"
  quietly micromamba create --yes --prefix "$prefix" --override-channels --channel conda-forge "$@"
  echo "$*" >"$prefix/packages"
}
