# Each target makes its own virtual environment under .venv/ and installs what it needs.
PYTHON ?= python3

# Libraries are compiled on first import, not on install. Without the cache, each test's process would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test survey lint lowest bench clean

demo: .venv/demo/installed
	.venv/demo/bin/ecsim run ieee14

test: lint
	OPENBLAS_NUM_THREADS=1 .venv/dev/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The property tests at full size, and the statistical surveys.
survey: .venv/dev/installed
	SURVEY=1 OPENBLAS_NUM_THREADS=1 .venv/dev/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "hypothesis or survey"

# mypy does not follow setuptools' package-dir, so it gets a tree of links in the installed layout.
lint: .venv/dev/installed
	.venv/dev/bin/ruff check .
	.venv/dev/bin/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed/ecsim
	for part in frontend/* engine formats netlist models stdlib_netlists; do ln -s "$(CURDIR)/$$part" build/typed/ecsim/; done
	cd build/typed && ../../.venv/dev/bin/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p ecsim

# The command line and the released interface, on the lowest versions that pyproject.toml states.
lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --no-compile --constraint .venv/lowest/pins.txt --editable . pytest hypothesis
	.venv/lowest/bin/ecsim run 2>&1 | grep -i "missing argument"
	.venv/lowest/bin/pytest -q tests/release

bench: .venv/bench/installed
	.venv/bench/bin/python benchmarks/compare.py

.PRECIOUS: .venv/%/installed
.venv/%/installed: pyproject.toml
	$(PYTHON) -m venv .venv/$*
	.venv/$*/bin/python -m pip install --quiet --no-compile --editable '.$(if $(filter demo,$*),,[$*])'
	touch $@

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis
