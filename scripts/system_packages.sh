#!/usr/bin/env bash
# Installs what pip cannot: a C compiler and Python's headers, with which DOLFINx compiles forms,
# and the libraries that gmsh links to. Where it may not install them, it prints the command.
#
#   scripts/system_packages.sh PYTHON
#
# Status: 0 if nothing is missing now, 3 if only gmsh's libraries are, 1 otherwise.
set -euo pipefail

python=$1

if command -v apt-get >/dev/null; then
    manager=apt-get
elif command -v dnf >/dev/null; then
    manager=dnf
else
    manager=none
fi

# Prints "essential" or "gmsh", and a package's name, for each thing that is missing.
find_missing() {
    "$python" - "$manager" <<'PYTHON'
import ctypes
import importlib.util
import os
import shutil
import sys
import sysconfig

# The package for apt-get, and for dnf.
LIBRARIES = {
    "libGLU.so.1": ("libglu1-mesa", "mesa-libGLU"),
    "libGL.so.1": ("libgl1", "libglvnd-glx"),
    "libXrender.so.1": ("libxrender1", "libXrender"),
    "libXcursor.so.1": ("libxcursor1", "libXcursor"),
    "libXfixes.so.3": ("libxfixes3", "libXfixes"),
    "libXext.so.6": ("libxext6", "libXext"),
    "libXft.so.2": ("libxft2", "libXft"),
    "libfontconfig.so.1": ("libfontconfig1", "fontconfig"),
    "libXinerama.so.1": ("libxinerama1", "libXinerama"),
    "libX11.so.6": ("libx11-6", "libX11"),
    "libgomp.so.1": ("libgomp1", "libgomp"),
    "libz.so.1": ("zlib1g", "zlib"),
}


def report(need, packages):
    print(need, packages[sys.argv[1] == "dnf"])


python = "python{}.{}".format(*sys.version_info)
compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
if not shutil.which(compiler):
    report("essential", ("gcc libc6-dev", "gcc"))
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    report("essential", (f"{python}-dev", f"{python}-devel"))
if not any(map(importlib.util.find_spec, ["ensurepip"] + ["pip"] * (sys.prefix != sys.base_prefix))):
    report("essential", (f"{python}-venv", f"{python}-pip"))
for library, packages in LIBRARIES.items() if sys.platform == "linux" else ():
    try:
        ctypes.CDLL(library)
    except OSError:
        report("gmsh", packages)
PYTHON
}

missing=$(find_missing)
[ -n "$missing" ] || exit 0
packages=$(cut -d' ' -f2- <<<"$missing" | xargs)

case $manager in
apt-get) install="apt-get update -qq; apt-get install -qq -y --no-install-recommends $packages" ;;
dnf) install="dnf install -q -y $packages" ;;
none) install="" ;;
esac

if [ -n "$install" ] && { [ "$(id -u)" = 0 ] || sudo -n true 2>/dev/null; }; then
    echo "setup: installing system packages: $packages"
    as_root=$([ "$(id -u)" = 0 ] || echo "sudo -n")
    $as_root env DEBIAN_FRONTEND=noninteractive sh -c "$install" </dev/null >/dev/null || true
    missing=$(find_missing)
    [ -n "$missing" ] || exit 0
fi

if [ -n "$install" ]; then
    echo "setup: system packages are missing. Install them with:" >&2
    echo "    sudo sh -c '$install'" >&2
else
    echo "setup: system packages are missing. Install your system's equivalents of Debian's: $packages" >&2
fi
if grep -q '^essential' <<<"$missing"; then
    exit 1
fi
echo "setup: until then, .msh and .geo meshes cannot be read." >&2
exit 3
