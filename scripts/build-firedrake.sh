#!/usr/bin/env bash
# Build PETSc, SLEPc and Firedrake from Debian and PyPI packages alone: build-firedrake.sh PREFIX
# Finished stages are skipped, so an interrupted build carries on. Afterwards: . PREFIX/env.sh
set -euo pipefail

prefix=$(realpath -m "${1:?usage: build-firedrake.sh PREFIX}")
here=$(dirname "$(realpath "$0")")
if [[ $prefix = *[[:space:]]* ]]; then
  echo "PETSc cannot be built under '$prefix': set LEMOPT_CACHE to a folder with no spaces." >&2
  exit 2
fi
[[ -e $prefix/virtual_env.done ]] || "$here/check-python.sh"
mkdir -p "$prefix" && cd "$prefix"
exec 9>lock
flock -n 9 || { echo "Waiting for another build in $prefix"; flock 9; }

# A copy, because pip splits this variable at spaces and the checkout's path may have some.
cp "$here/constraints.txt" .
export PIP_CONSTRAINT=$prefix/constraints.txt

debian_packages=(
  build-essential gfortran pkg-config cmake ninja-build python3-dev python3-venv ca-certificates
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev zlib1g-dev
  libmumps-dev libscalapack-openmpi-dev libsuitesparse-dev libptscotch-dev libmetis-dev
)

# Other commands may be reading env.sh, so it is replaced in one step.
cat > env.draft <<ENV
export PETSC_DIR="$prefix/petsc" SLEPC_DIR="$prefix/slepc" PATH="$prefix/venv/bin:\$PATH"
export OMP_NUM_THREADS=\${OMP_NUM_THREADS:-1}
unset PETSC_ARCH
if [ "\$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
ENV
mv env.draft env.sh
. ./env.sh

# Run a stage unless an earlier run finished it.
stage() {
  [[ -e $1.done ]] && return
  echo "[$SECONDS s] $1 (log: $prefix/$1.log)"
  trap "tail -n 30 $1.log; echo 'Stage $1 did not finish. Run the command again to carry on.'" EXIT
  ("$1") >"$1.log" 2>&1
  trap - EXIT
  touch "$1.done"
}

system_packages() {
  local sudo=; [[ $(id -u) = 0 ]] || sudo=sudo
  $sudo apt-get update
  "$here/check-python.sh"  # where there is no python3, only now is apt's version known
  $sudo env DEBIAN_FRONTEND=noninteractive dpkg --configure -a
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    "${debian_packages[@]}"
}

has_system_packages() {
  local states
  states=$(dpkg-query -W -f '${db:Status-Status}\n' "${debian_packages[@]}" 2>/dev/null) &&
    ! grep -qvx installed <<<"$states"
}

virtual_env() {
  python3 -m venv --clear venv
  pip install -U pip "setuptools>=77.0.3" wheel
  pip install numpy Cython pkgconfig pybind11 mpi4py petsctools rtree firedrake-rtree libsupermesh
}

petsc_library() {
  rm -rf sources
  pip download --no-deps --no-build-isolation -d sources petsc
  tar -xzf sources/petsc-*.tar.gz -C sources
  cd sources/petsc-*/
  export PETSC_DIR=$PWD PETSC_ARCH=build
  python ./configure --prefix="$prefix/petsc" \
    --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpifort --with-fortran-bindings=0 \
    --with-debugging=0 --with-c2html=0 --with-x=0 --with-strict-petscerrorcode \
    COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
    --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi --with-zlib \
    --with-hdf5-include=/usr/include/hdf5/openmpi \
    --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5" \
    --with-mumps-include=/usr/include \
    --with-mumps-lib="-ldmumps -lzmumps -lsmumps -lcmumps -lmumps_common -lpord" \
    --with-ptscotch-include=/usr/include/scotch \
    --with-ptscotch-lib="-lptscotch -lscotch -lptscotcherr" \
    --with-metis-include=/usr/include --with-metis-lib=-lmetis \
    --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
  make MAKE_NP="$(nproc)" all
  make install
  rm -rf "$prefix/sources"
}

# h5py is built from source because it must share PETSc's parallel HDF5.
bindings() {
  rm -rf wheels
  export CFLAGS="-O1 -g0"
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    pip wheel --no-cache-dir --no-deps --no-build-isolation --no-binary h5py -w wheels h5py &
  pip wheel --no-cache-dir --no-deps --no-build-isolation -w wheels petsc4py
  wait $!
  pip install wheels/*.whl
}

# Firedrake builds against this environment; its pure-Python dependencies need isolation.
firedrake_package() {
  CFLAGS="-O2 -g0" pip wheel --no-cache-dir --no-deps --no-build-isolation -w wheels firedrake
  pip install wheels/firedrake-*.whl
  python -c "import firedrake.adjoint"
}

# Its version follows PETSc's. It comes after Firedrake, so that an older build gains it in place.
slepc_library() {
  local version
  version=$(sed -n 's/^petsc==//p' constraints.txt)
  rm -rf sources
  pip download --no-deps --no-build-isolation -d sources "slepc==$version"
  tar -xzf sources/slepc-*.tar.gz -C sources
  (
    cd sources/slepc-*/
    export SLEPC_DIR=$PWD
    python ./configure --prefix="$prefix/slepc"
    make MAKE_NP="$(nproc)"
    make install
  )
  rm -rf sources
  CFLAGS="-O1 -g0" pip install --no-cache-dir --no-deps --no-build-isolation "slepc4py==$version"
  python -c "import slepc4py.SLEPc"
}

# Users' scripts need vtk for Firedrake's VTKFile.
lemopt_requirements() {
  pip install -r "$here/requirements.txt" vtk
}

if [[ ! -e firedrake_package.done ]]; then
  cat <<PLAN
Firedrake is not installed. Building it takes about 20 minutes on two cores, once.
  With apt-get (as root, or through sudo): ${debian_packages[*]}
  From PyPI, into $prefix: $(xargs <constraints.txt)
PLAN
fi

if ! has_system_packages; then
  if ! command -v apt-get >/dev/null; then
    echo "This build needs Debian or Ubuntu. Elsewhere use the Dockerfile, or install Firedrake" \
      "yourself: https://www.firedrakeproject.org/install.html" >&2
    exit 2
  fi
  # Ask for the password here: a stage's output goes to its log.
  if [[ $(id -u) != 0 ]] && ! { sudo -n true 2>/dev/null || sudo -v; }; then
    echo "Run this as root, or install those Debian packages first." >&2
    exit 2
  fi
  rm -f system_packages.done
  stage system_packages
fi
stage virtual_env
stage petsc_library
stage bindings
stage firedrake_package
stage slepc_library
# ./run looks for this file. Checkouts with other requirements share the build, and have their own.
complete=requirements-$(sha256sum <"$here/requirements.txt" | cut -c1-12).done
[[ -e $complete ]] || rm -f lemopt_requirements.done
stage lemopt_requirements
touch "$complete"
echo "[$SECONDS s] ready: . $prefix/env.sh"
