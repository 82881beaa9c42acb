#!/usr/bin/env bash
# Installs the package into fresh environments outside the checkout, from a wheel and from a git URL,
# and solves the paper's problem in each. It compiles the program twice, and fetches the last commit.
set -euo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
cmake/packages.sh build plot python wheel
work=$(mktemp -d --tmpdir 'mlsgd é.XXXXXX')
trap 'rm -rf "$work"' EXIT
cp examples/problems/paper.json "$work"
cd "$work"
unset PYTHONPATH

quietly() { "$@" >log 2>&1 || { cat log; echo "failed: $*"; return 1; }; }

# The environments see Debian's NumPy and matplotlib, so that nothing is downloaded.
installs_and_solves() {
  /usr/bin/python3 -m venv --system-site-packages "$1"
  quietly "$1/bin/python" -m pip install --no-index "$2"
  "$1/bin/python" - <<'PYTHON'
import sys
import mlsgd

assert mlsgd.__file__.startswith(sys.prefix), mlsgd.__file__
result = mlsgd.solve("paper.json")
print(result)
# The limit is 0.04289, and coarse meshes lie below it.
assert 0.040 < result.objective.value < 0.045
result.figures()["fields"].savefig("fields.png")
PYTHON
}

echo "From the wheel's file"
quietly /usr/bin/python3 -m pip wheel --no-index --no-deps "$checkout/examples/python"
installs_and_solves from_file ./mlsgd-*.whl

echo "From a git URL"
installs_and_solves from_git \
  "git+file://$checkout@$(git -C "$checkout" rev-parse HEAD)#subdirectory=examples/python"
