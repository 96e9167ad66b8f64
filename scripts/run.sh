#!/usr/bin/env bash
# Runs `hamgan ARGS`, after setting up .venv if need be.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install ""
exec "$bin/hamgan" "$@"
