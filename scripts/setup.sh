#!/usr/bin/env bash
# Builds a virtual environment with this checkout in it, at the versions of constraints.txt.
#
#   [PYTHON=interpreter] [VENV=folder] scripts/setup.sh [EXTRA...]
#
# An environment that exists is topped up, never deleted. With nothing to do, it returns at once.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
venv=${VENV:-$root/.venv}
python=$venv/bin/python

fail() {
    echo "setup: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# Tested releases come first. A pyenv shim may be on the PATH and still not run.
find_python() {
    local version candidate
    for version in 3.13 3.12 3 3.14 3.15 ""; do
        for candidate in "python$version" "${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/$version"*/bin/python \
            "${HOME:-}/.local/share/uv/python/cpython-$version"*/bin/python \
            {/usr/local,/usr,/opt/conda}/bin/"python$version"; do
            if is_recent "$candidate"; then
                echo "$candidate"
                return
            fi
        done
    done
    fail "found no Python 3.12 or later. Install one (pyenv install 3.13, or your system's python3.12" \
        "package), or name it: make demo PYTHON=/path/to/python"
}

if [ -e "$python" ] || [ -L "$python" ]; then
    is_recent "$python" || fail "$venv has no working Python 3.12 or later. Remove it, and try again."
    base=$python
else
    base=${PYTHON:-$(find_python)}
    is_recent "$base" || fail "PYTHON=$base is not Python 3.12 or later."
fi

# Only gmsh's own libraries can be done without (status 3), and not by the tests.
bash "$root/scripts/system_packages.sh" "$base" || { [ $? = 3 ] && [[ " $* " != *" test "* ]]; }

stamp=$venv/.biotjkd-setup
inputs=$({ echo "$root" && cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum)
up_to_date=true
for extra in "" "$@"; do
    grep -qxF "$inputs $extra" "$stamp" 2>/dev/null || up_to_date=false
done
if [ "$base" = "$python" ] && $up_to_date; then
    exit 0
fi

echo "setup: installing into $venv with $("$base" --version). The first time takes a few minutes."
[ "$base" = "$python" ] || "$base" -m venv "$venv"
"$python" -m pip --version >/dev/null 2>&1 || "$python" -m ensurepip

# A DOLFINx from conda, Spack or the system must not be overwritten by the wheel.
extras=("$@")
if "$python" -m pip show -q dolfinx-solver-real 2>/dev/null ||
    "$python" -c 'import importlib.util as u, sys; sys.exit(u.find_spec("dolfinx") is not None)'; then
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx has a wheel only for x86-64 Linux. Use containers/environment.yml: see docs/install.md."
    extras+=(wheel)
fi
listed=$(IFS=, && echo "${extras[*]:-}")
(cd "$root" && "$python" -m pip install --quiet -c constraints.txt -e ".${listed:+[$listed]}")
"$python" -c 'from mpi4py import MPI; import dolfinx' ||
    fail "DOLFINx is installed, but does not load. See Troubleshooting in docs/install.md."

done_before=$(grep -F "$inputs " "$stamp" 2>/dev/null || true)
{
    echo "$done_before"
    for extra in "" "$@"; do echo "$inputs $extra"; done
} | sort -u >"$stamp"
