#!/usr/bin/env bash
# Build PETSc, SLEPc and Firedrake from Debian and PyPI packages alone: build-firedrake.sh PREFIX
# ./run does this only if install-prebuilt.sh fails. Afterwards: . PREFIX/env.sh
set -euo pipefail
. "$(dirname "$0")/stages.sh"

[[ -e $prefix/virtual_env.done ]] || "$here/check-python.sh"
enter_prefix

debian_packages=(
  build-essential gfortran pkg-config cmake ninja-build python3-dev python3-venv ca-certificates
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev zlib1g-dev
  libmumps-dev libscalapack-openmpi-dev libsuitesparse-dev libptscotch-dev libmetis-dev
)

write_environment "export PETSC_DIR=\"$prefix/petsc\" SLEPC_DIR=\"$prefix/slepc\""

system_packages() {
  as_root apt-get update
  "$here/check-python.sh"  # where there is no python3, only now is apt's version known
  as_root dpkg --configure -a
  as_root apt-get install -y --no-install-recommends "${debian_packages[@]}"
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
  make MAKE_NP="$(cores)" all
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
    make MAKE_NP="$(cores)"
    make install
  )
  rm -rf sources
  CFLAGS="-O1 -g0" pip install --no-cache-dir --no-deps --no-build-isolation "slepc4py==$version"
  python -c "import slepc4py.SLEPc"
}

if [[ ! -e firedrake_package.done ]]; then
  cat <<PLAN
Building PETSc and Firedrake takes about 20 minutes on two cores, once.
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
  if ! may_use_apt; then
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
finish
