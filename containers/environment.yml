# DOLFINx from conda-forge, for macOS, ARM, or a choice of MPI library. From the root of the checkout:
#   conda env create -f containers/environment.yml
#   conda activate biotjkd
#   pip install --no-deps .
name: biotjkd
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpi4py
  - mpich
  - c-compiler
  - gmpy2
  - h5py
  - lazy_loader
  - matplotlib-base
  - mpmath
  - numba
  - numpy
  - psutil
  - python-gmsh
  - scipy
  - tqdm
  - pip
