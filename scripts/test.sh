#!/bin/sh
# Install loopcert into .venv and run the tests. Arguments go to pytest.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
. "$root/scripts/environment.sh"
install "$root[test]"
cd "$root"
exec .venv/bin/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal "$@"
