#!/usr/bin/env bash
# Mutates a copy of the gate and its limits, and prints each change that its tests miss. Needs: pip install cosmic-ray
set -euo pipefail
root=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

mkdir fesd tests
cp -r "$root"/{control,daemon,drivers,protocol,sim_hw} fesd/
cp "$root"/tests/daemon/conftest.py "$root"/tests/daemon/safety/test_{gate,ledger}.py tests/
cat >mutation.toml <<'TOML'
[cosmic-ray]
module-path = ["fesd/daemon/safety/gate.py", "fesd/daemon/safety/limits.py"]
timeout = 120.0
test-command = "python -m pytest -x -q --assert=plain -p no:cacheprovider tests"
distributor = { name = "local" }
TOML
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTHONDONTWRITEBYTECODE=1
cosmic-ray baseline mutation.toml
cosmic-ray init mutation.toml mutation.sqlite
cosmic-ray exec mutation.toml mutation.sqlite
cr-report --surviving-only --show-diff mutation.sqlite | grep -E '^([-+] |total|surviving)'
