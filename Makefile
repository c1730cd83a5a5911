PYTHON ?= python3
# One process gives the steadiest times. JOBS=2 finishes sooner.
JOBS ?= 1
BIN := .venv/bin
# SOLVER=highs or SOLVER=osqp runs the tables on that library, into a folder that git ignores.
# The configs library_* would then only repeat others.
LIBRARY := $(filter-out auto,$(SOLVER))
CONFIGS := $(filter-out $(if $(LIBRARY),configs/library_%),$(sort $(wildcard configs/*.yaml)))
# No verdict rests on the times of these, so they take two processes.
COUNTED := configs/assembly_seeds.yaml configs/level_box.yaml
RESULTS := $(if $(LIBRARY),out/results-$(LIBRARY),results)
RUN_OPTIONS := $(if $(LIBRARY),--solver $(LIBRARY)) $(if $(filter-out 0,$(RESUME)),--resume) $(if $(SCHEDULER),--scheduler $(SCHEDULER))

.PHONY: run tables test lint schema bench

run: .venv/installed
	$(BIN)/sqdp run configs/maxquad.yaml --out out/maxquad

# A failed run fails the target, but the others still get their report.
tables: .venv/installed$(if $(SCHEDULER),-dev)
	$(BIN)/sqdp run $(COUNTED) --out $(RESULTS) --jobs $(if $(filter 1,$(JOBS)),2,$(JOBS)) $(RUN_OPTIONS); \
	first=$$?; [ $$first -le 1 ] || exit $$first; \
	$(BIN)/sqdp run $(filter-out $(COUNTED),$(CONFIGS)) --out $(RESULTS) --jobs $(JOBS) $(RUN_OPTIONS); \
	code=$$?; [ $$code -le 1 ] || exit $$code; \
	$(BIN)/sqdp report $(RESULTS) && exit $$((first | code))

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --maxschedchunk 4 $(if $(ALL),--all)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

schema: .venv/installed
	$(BIN)/python -c 'from sqdp_cli.commands.catalogue import schema_text; print(schema_text(), end="")' > configs/sqdp.schema.json

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sqdp needs Python 3.11 or later: set PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,dask]'
	touch $@
