#!/usr/bin/env bash
# Runs the tests, after setting up .venv if need be. Arguments go to pytest.
# Without any, it leaves out those marked slow.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install dev
cd "$root"
if [ $# -eq 0 ]; then set -- --numprocesses 2 --dist worksteal -m "not slow"; fi
exec "$bin/python" -m pytest -q "$@"
