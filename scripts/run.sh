#!/usr/bin/env bash
# Sets up an environment in the checkout, then runs the demo or the tests, or builds the manual:
#     bash scripts/run.sh demo
#     bash scripts/run.sh docs
#     bash scripts/run.sh test [pytest options]
#     bash scripts/run.sh test-quick [pytest options]
#     bash scripts/run.sh test-deepinv [pytest options]
set -euo pipefail
cd "$(dirname "$0")/.."

# The releases that the project is tested on, unless you have put another torch there.
# deepinv needs torchvision, which does not import beside that CPU build, so it has its own.
folder=.venv torch=('torch==2.13.0')
case "${1:-}" in
  demo) target=(.) ;;
  docs) target=('.[docs]') ;;
  test | test-quick) target=('.[dev]') ;;
  test-deepinv)
    folder=.venv-deepinv torch=('torch==2.14.1' 'torchvision==0.29.1')
    target=('.[deepinv]' pytest hypothesis) ;;
  *) echo "usage: bash scripts/run.sh demo | docs | test | test-quick | test-deepinv [pytest options]" >&2; exit 2 ;;
esac

[ -x "$folder/bin/python" ] || "${PYTHON:-python3}" -m venv "$folder"
export PATH="$PWD/$folder/bin:$PATH"
# Only what is imported gets compiled, once; the tests start many processes that import torch.
export PYTHONPYCACHEPREFIX="$PWD/$folder/bytecode" PYTHONDONTWRITEBYTECODE=
python -c 'import torch' 2>/dev/null || python -m pip install --quiet --no-compile "${torch[@]}"
python -m pip install --quiet --no-compile --editable "${target[@]}"

case "$1" in
  demo) agtv demo && exec agtv reconstruct agtv-demo.h5 -o agtv-demo-volume.tif --preview --force ;;
  docs) NO_MKDOCS_2_WARNING=1 exec mkdocs build --strict ;;  # without the theme's own news
  test) exec python -m pytest --numprocesses 2 --dist worksteal "${@:2}" ;;
  test-quick) exec python -m pytest --numprocesses 2 --dist worksteal -m 'not slow' "${@:2}" ;;
  *) AGTV_NEEDS_DEEPINV=1 exec python -m pytest tests/compat/test_deepinv.py "${@:2}" ;;
esac
