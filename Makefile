PYTHON ?= python3
# The newest JAX needs a newer Python than the oldest that we support. pyenv needs to be told.
NEWEST_PYTHON ?= PYENV_VERSION=3.13 python3.13
NEWEST_ENVIRONMENT := $(shell $(NEWEST_PYTHON) --version >/dev/null 2>&1 && echo .venv-newest/installed)
BIN := .venv/bin
# Every core has a process already, and the idle threads of NumPy's algebra would spin.
export OPENBLAS_NUM_THREADS ?= 1
PARALLEL := -n auto --maxprocesses 4 --dist loadscope
# The newest JAX compiles half as fast, so it gets the main tests of each kind of kernel.
NEWEST_TESTS := $(addprefix tests/,numerics/test_batch_last.py bias vertical/test_semi_implicit.py \
	$(addprefix splines/test_,spline.py slalom.py bspline.py) thompson/test_adjust.py \
	$(addprefix control/test_,tracking.py nonlinear.py four_d_var.py correction.py) \
	flights/test_headline.py)

.PHONY: demo test test-slow test-optimised test-newest lint verify notebooks site accelerators environments

demo: .venv/installed
	$(BIN)/jaxsplines demo

test: .venv/installed
	$(BIN)/pytest $(PARALLEL) -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest $(PARALLEL) -m slow

test-optimised: .venv/installed
	$(BIN)/pytest $(PARALLEL) --optimised -m optimised

test-newest: $(NEWEST_ENVIRONMENT)
ifdef NEWEST_ENVIRONMENT
	.venv-newest/bin/pytest $(PARALLEL) --optimised -m "not slow" -k "not (lower or accelerator)" \
		$(NEWEST_TESTS)
else
	@echo "Skipped the tests on the newest JAX: Python 3.13 is not installed"
endif

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

verify: .venv/installed
	$(BIN)/jaxsplines verify

# Some package mirrors refuse libtpu. The hosted workflow has no mirror, so there it is required.
accelerators: .venv/installed
	$(BIN)/python -m bench.accelerators --quick $(if $(GITHUB_ACTIONS),,--optional tpu)

notebooks: .venv/installed
	ls notebooks/*.ipynb | PATH="$(CURDIR)/$(BIN):$$PATH" xargs -n 1 -P 2 $(BIN)/jupyter-execute

site: .venv/installed
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m scripts.build_site

environments: .venv/installed $(NEWEST_ENVIRONMENT)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv-newest/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade jax --editable ".[test]"
	touch $@
