PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OPTIMISED = tests/chain tests/models/test_transformations.py tests/fitting/test_scaling.py
# Checks run side by side, so the threads of each one's linear algebra would only wait on each other.
CHECKS = test test-slow test-pairs test-optimised notebooks package
$(CHECKS): export OMP_NUM_THREADS = 1
NOTEBOOKS = $(filter-out $(if $(OZONE_CSV),,notebooks/ozone.ipynb),$(wildcard notebooks/*.ipynb))

.PHONY: demo test test-slow test-pairs test-optimised lint docs figures notebooks bench accelerator studies forecasts direct pretrain package clean

## Fit the hybrid model to the laser series, and score it on the last 1,000 points.
demo: $(VENV)/.base
	$(BIN)/jaxhmm fit laser --lags 10 --transform sqrt --regimes 2 --hidden 10 --prior auto --restarts 8 --holdout 1000

## The quick tests. They share compiled programs in .cache/, so a second run is quicker.
test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

## Those that take several seconds or more, such as whole studies with each family.
test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow --ignore tests/fitting/test_scaling.py

## Every pair of features, in about ten minutes, of which the other targets run a sample.
test-pairs: $(VENV)/.test
	EVERY_PAIR=1 $(BIN)/pytest -q -n 2 --dist worksteal tests/test_pairs.py

## The tests of the recursions and of sizes, compiled as a user's program is.
test-optimised: $(VENV)/.test
	FULL_OPTIMISER=1 $(BIN)/pytest -q -n 2 --dist worksteal $(OPTIMISED)

## ruff on all code, and pyright on the package.
lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python jaxhmm

## Build the manual into build/site. A broken link is an error. Read it with `python -m http.server -d build/site`.
docs: $(VENV)/.docs
	$(BIN)/python docs/site/stage.py
	cd build && PATH="$(abspath $(BIN)):$$PATH" zensical build --clean --strict --config-file site.yml

## Redraw the manual's figures, from the examples and the tables on its pages.
figures: $(VENV)/.notebooks
	MPLBACKEND=Agg $(BIN)/python docs/site/figures.py
	MPLBACKEND=Agg $(BIN)/python -m benchmarks.charts

## Run the notebooks into build/notebooks, and the manual's examples. The ozone one needs OZONE_CSV.
notebooks: $(VENV)/.notebooks
	$(BIN)/python -m tests.run_examples $(NOTEBOOKS)

## Time the library beside its peers, and rewrite those tables in docs/speed.md.
## OTHER_VENV, made by `make test`, adds a column of whole jobs under its JAX.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.jobs $(OTHER_VENV:%=%/bin/python)
	$(BIN)/python -m benchmarks.vectorised $(OTHER_VENV:%=%/bin/python)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.daily

## Check a GPU or TPU against the CPU, and time both, in under eight minutes. VENV needs JAX's build for it.
accelerator: $(VENV)/.base
	$(BIN)/python -m benchmarks.accelerator

## Repeat the papers' experiments, and rewrite their tables in the manual.
studies: $(VENV)/.bench
	for study in laser averaging auto annealing simulations intervals pruning forecasts holding memory; do \
		$(BIN)/python -m benchmarks.$$study || exit 1; \
	done
	for study in coverage unseen sizes; do $(BIN)/python -m benchmarks.mixed $$study || exit 1; done
	for study in approximation growth networks; do $(BIN)/python -m benchmarks.state_space $$study || exit 1; done
	for study in size speed glm; do $(BIN)/python -m benchmarks.regime_tests $$study || exit 1; done

## Compare autofit with statsforecast, which pins an older pandas and so gets an environment of its own.
forecasts: $(VENV)/.bench
	$(PYTHON) -m venv $(VENV)-peers
	$(VENV)-peers/bin/pip install --quiet statsforecast
	PEER_PYTHON=$(VENV)-peers/bin/python $(BIN)/python -m benchmarks.autofit
	$(BIN)/python -m benchmarks.gauntlet
	$(BIN)/python -m benchmarks.effects
	PEER_PYTHON=$(VENV)-peers/bin/python $(BIN)/python -m benchmarks.waits $(OTHER_VENV:%=%/bin/python)

## Score autofit on panels and long series, beside its peers. DATA is the folder of the M4 hourly files and the ozone file.
direct: $(VENV)/.bench
	$(PYTHON) -m venv $(VENV)-peers $(VENV)-chronos
	$(VENV)-peers/bin/pip install --quiet statsforecast
	$(VENV)-chronos/bin/pip install --quiet chronos-forecasting
	PEER_PYTHON=$(VENV)-peers/bin/python CHRONOS_PYTHON=$(VENV)-chronos/bin/python $(BIN)/python -m benchmarks.direct $(DATA)

## Train the network of autofit again from its seed, on simulations. After a kill, the same command goes on.
pretrain: $(VENV)/.base
	mkdir -p build
	OMP_NUM_THREADS=1 $(BIN)/python -m jaxhmm.automatic.pretraining --checkpoint build/pretraining.sqlite
	rm build/pretraining.sqlite

## Check that a wheel and an install from git both work away from the checkout, on the oldest dependencies.
package:
	PYTHON=$(PYTHON) bash .ci/package

clean:
	rm -rf $(VENV) build

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'jaxhmm needs Python 3.11 or later')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(INSTALL_FLAGS) --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(INSTALL_FLAGS) --editable ".[$*]"
	touch $@
