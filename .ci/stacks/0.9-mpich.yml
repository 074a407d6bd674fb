channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.9
  - mpich
  - petsc=*=real*
  - pip
