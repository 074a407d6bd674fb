# The image's DOLFINx. No build is named, so that the file serves every architecture.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11.0
  - mpi4py=4.1.2
  - mpich=5.0.1
  - numpy=2.5.4
  - petsc=3.25.4=real*
  - python=3.12.13
  - pip
