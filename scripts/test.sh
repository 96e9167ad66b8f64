#!/usr/bin/env bash
# Runs the tests, after setting up .venv if need be. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install dev
cd "$root"
if [ $# -eq 0 ]; then set -- --numprocesses 2 --dist worksteal; fi
exec "$venv/bin/python" -m pytest -q "$@"
