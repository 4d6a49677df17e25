# Sourced by demo.sh and test.sh, which set $root. `install TARGET` puts TARGET into the checkout's .venv.
install() {
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
        echo "loopcert needs Python 3.11 or later; name one in the variable PYTHON." >&2
        exit 2
    }
    [ -x "$root/.venv/bin/pip" ] || "$python" -m venv "$root/.venv"
    echo "Installing loopcert into $root/.venv" >&2
    "$root/.venv/bin/pip" install --quiet --disable-pip-version-check --editable "$1"
}
