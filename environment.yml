# conda env create -f environment.yml
# The bounds are those of pyproject.toml. Binder reads this file too, and then runs postBuild.
name: agemodels
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - cloudpickle>=3.0
  - iminuit>=2.30
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyter_client>=8.6
  - jupyter_core>=5.7.2
  - jupyterlab>=4.2
  - matplotlib-base>=3.9  # Matplotlib without Qt
  - mpmath>=1.3,<1.4  # SymPy asks pip for this, and pip would replace a later one
  - nbclient>=0.10
  - nbformat>=5.10
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - papermill>=2.6
  - pyyaml>=6.0.2
  - scipy>=1.15
  - sympy>=1.13
  - tqdm>=4.66
  # For the tests
  - dask-core
  - distributed
  - hypothesis
  - markdown-it-py
  - packaging
  - pytest
  - pytest-xdist
  - pip
  - pip:
      - -e .
