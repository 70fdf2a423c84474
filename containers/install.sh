#!/usr/bin/env bash
# Installs this checkout on Debian 13, for the Dockerfile and the Apptainer definition alike.
#
#   containers/install.sh system    as root: Python, a C compiler and gmsh's libraries
#   containers/install.sh python    as the checkout's owner: its .venv, with DOLFINx, MPICH and biotjkd
set -euo pipefail
cd "$(dirname "$0")/.."

case ${1:-} in
system)
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    apt-get install -qq -y --no-install-recommends ca-certificates make python3
    bash scripts/system_packages.sh python3
    apt-get clean
    rm -rf /var/lib/apt/lists/*
    ;;
python)
    PIP_NO_CACHE_DIR=1 bash scripts/setup.sh
    .venv/bin/biotjkd --version
    ;;
*)
    echo "usage: $0 system|python" >&2
    exit 2
    ;;
esac
