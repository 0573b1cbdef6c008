#!/usr/bin/env bash
# Install Firedrake on conda-forge's PETSc and SLEPc: install-prebuilt.sh PREFIX
# Afterwards: . PREFIX/env.sh
set -euo pipefail
. "$(dirname "$0")/stages.sh"

if [[ $(uname -s) != Linux ]]; then
  echo "The prebuilt packages are for Linux, and this is $(uname -s)." >&2
  exit 1
fi
enter_prefix

conda_client() {
  type -P micromamba mamba conda | head -n 1 || true
}

has_pip() {
  python3 -m pip --version >/dev/null 2>&1
}

system_pip() {
  as_root apt-get update
  as_root apt-get install -y --no-install-recommends python3-pip ca-certificates
}

conda_packages() {
  local packages
  mapfile -t packages < <(grep -v '^#' "$here/conda-packages.txt")
  rm -rf venv
  if [[ $(conda_client) ]]; then
    CONDA_PKGS_DIRS=$prefix/downloads "$(conda_client)" create --yes --quiet --prefix "$prefix/venv" \
      --override-channels --channel conda-forge "${packages[@]}"
  else
    PIP_CONSTRAINT='' PIP_USER=0 python3 -m pip install --upgrade --target downloads/client \
      py-rattler==0.30.0
    PYTHONPATH=downloads/client python3 -B "$here/conda_create.py" "$prefix/venv" \
      "$prefix/downloads" "${packages[@]}"
  fi
  rm -rf downloads
}

build_tools() {
  pip install "setuptools>=77.0.3" wheel Cython pkgconfig pybind11 petsctools rtree \
    firedrake-rtree scikit-build-core cmake ninja
}

wheel_of() {
  pip wheel --no-cache-dir --no-deps --no-build-isolation -w wheels "$@"
}

# CheckpointFile needs an h5py on PETSc's parallel HDF5, and conda-forge has none for this version.
compiled_packages() {
  rm -rf wheels
  # Without HDF5_DIR, Firedrake would take the system's HDF5, and the headers of its MPI with it.
  export CC=mpicc CXX=mpicxx FC=mpifort HDF5_DIR=$prefix/venv
  CFLAGS="-O1 -g0" HDF5_MPI=ON wheel_of --no-binary h5py h5py &
  wheel_of libsupermesh
  pip install wheels/libsupermesh-*.whl
  CFLAGS="-O2 -g0" CXXFLAGS="-O2 -g0" wheel_of firedrake
  wait $!
}

firedrake_package() {
  pip install wheels/*.whl
  python -c "import firedrake.adjoint, slepc4py.SLEPc, h5py; assert h5py.get_config().mpi"
  rm -rf wheels
}

if [[ ! -e firedrake_package.done ]]; then
  cat <<PLAN
Firedrake is not installed. Setting it up takes about 3 minutes on two cores, once, in $prefix.
  From conda-forge: $(grep -v '^#' "$here/conda-packages.txt" | xargs)
  From PyPI: Firedrake, and what it and lemopt need
PLAN
fi

if [[ ! -e conda_packages.done && ! $(conda_client) ]] && ! has_pip; then
  echo "There is no micromamba, mamba or conda, and no pip with which to get py-rattler instead."
  "$here/check-python.sh"
  may_use_apt
  rm -f system_pip.done
  stage system_pip
fi
stage conda_packages
# PyOP2 knows the compiler only under the name gcc. Ranks share memory: a search for networks would
# add a second to every start, and complain in many containers. UCX's hooks on memory serve only
# those networks, and take up to 0.4 s to install.
write_environment "export PETSC_DIR=\"$prefix/venv\" SLEPC_DIR=\"$prefix/venv\" PYTHONNOUSERSITE=1
export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran OMPI_MCA_btl=\${OMPI_MCA_btl:-self,sm}
export UCX_MEM_EVENTS=\${UCX_MEM_EVENTS:-n}"
stage build_tools
stage compiled_packages
stage firedrake_package
finish
