# DOLFINx from conda-forge, for sites where the wheel does not serve.
#
#     conda env create -f cluster/environment.yml
#     conda activate osmoscale
#     pip install ".[engine]"      # everything for training but the DOLFINx wheel
name: osmoscale
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - h5py
  - numpy
  - scipy
  - pip
