#!/usr/bin/env bash
# Lint, format, types, the layers and the manual: all that CI runs but the tests.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install dev
cd "$root"
PATH=$bin:$PATH
ruff check .
ruff format --check .
mypy
lint-imports --no-cache
NO_MKDOCS_2_WARNING=1 mkdocs build --strict --quiet
