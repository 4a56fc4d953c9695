name: thesis_lib
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - clarabel>=0.11
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - myst-nb>=1.2
  - nbclassic>=1.1,<2
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - papermill>=2.6
  - scipy>=1.15
  - sphinx>=8
  - sphinx-book-theme>=1.1
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      # These two are newer than conda-forge's builds.
      - cvxpy>=1.9.4,<1.10
      - highspy>=1.16
      - -e .
