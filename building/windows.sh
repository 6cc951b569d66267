#!/usr/bin/env bash
# Installs the Windows wheel in a Windows Python under Wine, and runs the README's snippet, the demo
# and the quick tests there. Arguments replace pytest's. Everything goes into build/windows.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
work=$root/build/windows
python_version=3.11

require() {
  command -v "$1" >/dev/null || { echo "$1 is missing. $2" >&2; exit 1; }
}
require wine "On Debian: apt-get install --no-install-recommends wine wine64"
require micromamba "It fetches a Windows Python from conda-forge: see mamba.readthedocs.io"

# torch's OpenMP library crashes under Wine when it asks for the processor's topology. Wine's own C
# runtime lacks functions that NumPy and torch call, so Microsoft's, from conda-forge, is preferred.
export KMP_AFFINITY=disabled WINEDLLOVERRIDES="ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b"
export WINEPREFIX=$work/wine WINEDEBUG=-all MPLBACKEND=Agg  # there may be no screen
# Wine's output must go to a pipe, since it fails to open a file or a terminal that is not its own.
windows_python() {
  wine "$work/python/python.exe" "$@" </dev/null 2>&1 | cat
}

wheel=(dist/*win_amd64.whl)
if [ ! -f "${wheel[0]}" ] || [ -n "$(find torchrga -type f -newer "${wheel[0]}" ! -name '*.pyc')" ]; then
  .venv/bin/python building/wheels.py --only win_amd64
  wheel=(dist/*win_amd64.whl)
fi

if [ ! -f "$work/ready" ]; then
  rm -rf "$work" && mkdir -p "$work"
  micromamba create --yes --quiet --prefix "$work/python" --platform win-64 --channel conda-forge \
    --no-pyc "python=$python_version"
  rm -rf "$work/python/lib"  # Windows would not tell this folder from Lib
  .venv/bin/uv pip install --quiet --python .venv/bin/python --python-platform windows \
    --python-version $python_version --target "$work/python/Lib/site-packages" \
    --constraints constraints.txt pip "${wheel[0]}[test]"
  wineboot --init 2>&1 | cat
  touch "$work/ready"
fi

# The tests run on a copy without the package, so that they import the installed wheel.
rm -rf "$work/run" && mkdir "$work/run"
cp -r ./*.md LICENSE pyproject.toml benchmarks building docs examples tests "${wheel[0]}" "$work/run"
cd "$work/run"
windows_python -m pip install --quiet --no-index --no-deps --force-reinstall ./*.whl
windows_python -c "import torchrga; assert torchrga.kernel.available(), 'the kernel does not load'"
awk '/^```/ { on = /python/; next } on' README.md >snippet.py
windows_python snippet.py
windows_python examples/learn_hinge.py
[ $# -gt 0 ] || set -- -n 2 -m "not slow"
windows_python -m pytest -q "$@"
