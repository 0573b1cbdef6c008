#!/usr/bin/env bash
# Install the gmsh command, with which the tests read exports back, unless there is one that works.
# Debian's package brings the libraries that it needs and, unlike PyPI's, exists for Arm too.
set -euo pipefail

if gmsh --version >/dev/null 2>&1; then
  exit 0
fi
if ! command -v apt-get >/dev/null; then
  echo "The tests need the gmsh command on the PATH. Install it: https://gmsh.info" >&2
  exit 2
fi
sudo=
[[ $(id -u) = 0 ]] || sudo=sudo
$sudo apt-get update
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends gmsh
