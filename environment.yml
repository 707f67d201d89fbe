# femcache's solver and libraries, from conda-forge. In a checkout:
#
#   conda env create -f environment.yml && conda activate femcache && pip install --no-deps .
#
# environment.lock pins one solution of this list, and ./run installs that.
name: femcache
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpi=*=mpich
  - petsc=*=real*
  - petsc4py
  - libblas=*=*openblas
  - backports.zstd>=1.0
  - cffi>=1.17
  - chardet>=7.4.3
  - h5py>=3.11
  - llvmlite>=0.44
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - psutil>=6.0
  - pyarrow>=17
  - pydantic>=2.9
  - rich>=13.7
  - scipy>=1.14
  - threadpoolctl>=3.5
  - tomli-w>=1.0
  - typer>=0.15.4
  - xarray>=2024.7
  # With these, pip builds femcache itself without fetching anything.
  - pip
  - hatchling>=1.27
  - editables
