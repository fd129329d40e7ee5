#!/usr/bin/env bash
# Sets up .venv in the checkout, then runs the demo or the tests:
#     bash scripts/run.sh demo
#     bash scripts/run.sh test [pytest options]
set -euo pipefail
cd "$(dirname "$0")/.."

case "${1:-}" in
  demo) target=. ;;
  test) target='.[dev]' ;;
  *) echo "usage: bash scripts/run.sh demo | test [pytest options]" >&2; exit 2 ;;
esac

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"
# The release that the project is tested on, unless you have put another torch there.
python -c 'import torch' 2>/dev/null || python -m pip install --quiet --no-compile 'torch==2.13.0'
python -m pip install --quiet --no-compile --editable "$target"

if [ "$1" = demo ]; then
  exec agtv demo
fi
shift
exec python -m pytest --numprocesses 2 --dist worksteal "$@"
