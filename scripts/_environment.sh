# Sourced by the other scripts: makes .venv in the clone, and installs the project with some extras.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

VENV=${VENV:-.venv}

install() {
  if [ ! -x "$VENV/bin/python" ]; then
    for python in "${PYTHON:-python3}" python3.13 python3.12 python3.11 ""; do
      [ -n "$python" ] || { echo "Python 3.11 or newer is needed. Set PYTHON to one." >&2; exit 1; }
      if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then break; fi
    done
    "$python" -m venv "$VENV"
  fi
  export PATH="$PWD/$VENV/bin:$PATH"
  echo "Installing into $VENV" >&2
  add --editable ".[$1]"
}

# uv installs in seconds. It does not read pip's configuration, so pip takes over if it fails.
add() {
  pip=(python -m pip install --quiet --no-compile --disable-pip-version-check)
  { [ -x "$VENV/bin/uv" ] || "${pip[@]}" uv; } && uv pip install --quiet --python "$VENV/bin/python" "$@" ||
    "${pip[@]}" "$@"
}
