# What install-prebuilt.sh and build-firedrake.sh share. Each sources this with its PREFIX.
# Finished stages are skipped, so an interrupted set-up carries on.

prefix=$(realpath -m "${1:?give the folder to install into}")
here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
if [[ $prefix = *[[:space:]]* ]]; then
  echo "PETSc cannot be installed under '$prefix': set LEMOPT_CACHE to a folder with no spaces." >&2
  exit 2
fi

# Enter the prefix, as the only set-up that works there.
enter_prefix() {
  mkdir -p "$prefix" && cd "$prefix"
  exec 9>lock
  flock -n 9 || { echo "Waiting for another set-up in $prefix"; flock 9; }
  # A copy, because pip splits this variable at spaces and the checkout's path may have some.
  cp "$here/constraints.txt" .
  export PIP_CONSTRAINT=$prefix/constraints.txt
}

# Write env.sh, with the given line first, and apply it.
write_environment() {
  cat >env.draft <<ENV
$1
export PATH="$prefix/venv/bin:\$PATH" OMP_NUM_THREADS=\${OMP_NUM_THREADS:-1}
unset PETSC_ARCH
if [ "\$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
ENV
  mv env.draft env.sh # in one step, since other commands may be reading it
  . ./env.sh
}

# nproc obeys OpenMP's variables, which limit a run and not a build.
cores() {
  env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc
}

# Run a stage unless an earlier run finished it.
stage() {
  [[ -e $1.done ]] && return
  echo "[$SECONDS s] $1 (log: $prefix/$1.log)"
  trap "tail -n 30 $1.log; echo 'Stage $1 did not finish. The next set-up carries on from there.'" EXIT
  ("$1") >"$1.log" 2>&1
  trap - EXIT
  touch "$1.done"
}

# Ask for a password here, if one is needed: a stage's output goes to its log.
may_use_apt() {
  command -v apt-get >/dev/null && { [[ $(id -u) = 0 ]] || sudo -n true 2>/dev/null || sudo -v; }
}

as_root() {
  local sudo=
  [[ $(id -u) = 0 ]] || sudo=sudo
  $sudo env DEBIAN_FRONTEND=noninteractive "$@"
}

# Users' scripts need vtk for Firedrake's VTKFile.
lemopt_requirements() {
  pip install -r "$here/requirements.txt" vtk
}

# ./run looks for this file. Checkouts with other requirements share the prefix, and have their own.
finish() {
  local complete
  complete=requirements-$(sha256sum <"$here/requirements.txt" | cut -c1-12).done
  [[ -e $complete ]] || rm -f lemopt_requirements.done
  stage lemopt_requirements
  touch "$complete"
  echo "[$SECONDS s] ready: . $prefix/env.sh"
}
