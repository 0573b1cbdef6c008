#!/usr/bin/env bash
# Exit with status 2 if python3 is too old for lemopt. With no python3, judge the one apt offers.
set -euo pipefail

least=3.11
if command -v python3 >/dev/null; then
  found=$(python3 --version 2>&1 || true)
else
  found=$(LC_ALL=C apt-cache policy python3 2>/dev/null | grep Candidate || true)
fi
[[ $found =~ ([0-9]+)\.([0-9]+) ]] || exit 0
if ((BASH_REMATCH[1] * 1000 + BASH_REMATCH[2] < ${least%.*} * 1000 + ${least#*.})); then
  echo "lemopt needs Python $least or later, but python3 here is ${BASH_REMATCH[0]}." \
    "Put a newer python3 first on the PATH, or use the Dockerfile." >&2
  exit 2
fi
