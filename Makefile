# Needs only Python 3.11 to 3.14 and make. Choose another interpreter with `make PYTHON=python3.13`.
PYTHON ?= python3
NOTEBOOKS ?= $(wildcard notebooks/*.ipynb paper_reproductions/*.ipynb)
TRIES ?= 1000

BIN := .venv/bin
READY := .venv/.ready
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--no-header --no-annotate
LOWEST := _build/lowest
LOWEST_TESTS ?= $(addprefix tests/,language data system solver analysis display studies checks cli)
CONDA ?= $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))))
CONDA_ENV := $(CURDIR)/_build/conda
QUICK_TESTS := tests/language tests/system tests/test_random_models.py \
	$(addprefix tests/project/test_,committed_notebooks.py internals.py packaging.py readme.py)
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# Either would change what a notebook does under test.
unexport AGEMODELS_OUTPUT MPLBACKEND

.PHONY: help reproduce search lab check test lint bench book refresh pins
.PHONY: test-wheel test-conda test-lowest test-browser

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-13s %s\n", $$1, $$2}'

reproduce: $(READY) ## run the five papers into results/
	$(BIN)/agemodels reproduce --out results

search: $(READY) ## the same into results/search/, with TRIES tries in each search for a counterexample
	$(BIN)/agemodels reproduce --out results/search -p budget $(TRIES)

# Jupyter would otherwise refuse to start in a container, where the user is usually root.
lab: $(READY) ## open the course in JupyterLab
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter-lab --allow-root --ServerApp.root_dir=. \
		--LabApp.default_url=/lab/tree/notebooks/index.ipynb $(LAB_OPTIONS)

check: $(READY) ## between commits: ruff, the quick tests, and the random models
	$(BIN)/ruff check .
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 -q $(QUICK_TESTS)

test: $(READY) ## run the tests, and every notebook against its stored output
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2

lint: $(READY) ## run ruff on all code and notebooks, and check the types and the layers
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)-bench ## measure speed and accuracy
	$(ONE_THREAD) MPLBACKEND=agg TQDM_DISABLE=1 $(BIN)/python -m benchmarks

book: $(READY)-book ## build the static site in _build/book
	rm -rf _build/book _build/doctrees
	$(BIN)/sphinx-build --fail-on-warning --quiet --conf-dir book -d _build/doctrees . _build/book
	@echo "Open _build/book/index.html"

refresh: $(READY) ## execute NOTEBOOKS (default: all) in place, ready to commit
	$(BIN)/python -m agemodels._cli.refresh $(NOTEBOOKS)

test-wheel: $(READY) ## install a wheel and a git URL in a clean environment, and use them
	$(BIN)/python -m pytest tests/install

test-conda: ## create environment.yml with conda, mamba or micromamba; run a paper and the lessons
	@test -n "$(CONDA)" || { echo "Install conda, mamba or micromamba, or give CONDA=..." >&2; exit 1; }
	rm -rf "$(CONDA_ENV)"
	"$(CONDA)" env create --yes --prefix "$(CONDA_ENV)" --file environment.yml
	"$(CONDA)" run --prefix "$(CONDA_ENV)" bash postBuild
	$(ONE_THREAD) "$(CONDA)" run --prefix "$(CONDA_ENV)" \
		python -m pytest -n 2 notebooks paper_reproductions/sveir.ipynb

test-lowest: $(READY) ## run the papers and the package's tests on the oldest versions allowed
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable . \
		--requirements pyproject.toml
	$(BIN)/uv pip install --quiet --python $(LOWEST) hypothesis pytest-xdist
	$(LOWEST)/bin/agemodels reproduce --out $(LOWEST)/results
	$(ONE_THREAD) $(LOWEST)/bin/python -m pytest -n 2 -k "not dask" $(LOWEST_TESTS)

test-browser: $(READY)-browser $(READY)-book ## try JupyterLab and the book, in the chromium on PATH
	$(ONE_THREAD) $(BIN)/python -m pytest tests/browser

pins: $(READY) ## bring the requirements files into line with pyproject.toml
	$(INSTALL) uv
	$(COMPILE) --extra dev --output-file requirements.txt
	$(COMPILE) --all-extras --constraints requirements.txt --output-file requirements-extras.txt
	grep -vxFf requirements.txt requirements-extras.txt > .venv/extras.txt
	mv .venv/extras.txt requirements-extras.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "agemodels needs Python 3.11+. Name one: make PYTHON=python3.11 ..." >&2; exit 1; }
	$(PYTHON) -m venv .venv

# Matplotlib announces its first font scan, which would otherwise land in a notebook's output.
$(READY): pyproject.toml requirements.txt | $(BIN)/pip
	$(INSTALL) --requirement requirements.txt --editable .
	$(BIN)/python -c "import matplotlib.font_manager"
	$(BIN)/python -m agemodels._cli.warm_up
	touch $@

$(READY)-%: $(READY) requirements-extras.txt
	$(INSTALL) --constraint requirements.txt --constraint requirements-extras.txt --editable ".[$*]"
	touch $@
