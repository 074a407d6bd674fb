# DOLFINx from conda-forge. `make` builds this by itself; by hand:
#   conda env create -f environment.yml && conda activate fpcontrol && pip install ".[plot]"
name: fpcontrol
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - python=3.12
  - pip
