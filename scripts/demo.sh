#!/bin/sh
# Install loopcert into .venv and run the demo. Arguments go to `loopcert demo`.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
. "$root/scripts/environment.sh"
install "$root"
exec "$root/.venv/bin/loopcert" demo "$@"
