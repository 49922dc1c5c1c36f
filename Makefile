PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
DEMO := demo

.PHONY: demo test

demo: $(VENV)/.installed
	rm -rf $(DEMO)
	$(BIN)/dcn simulate $(DEMO)/bids --subjects 2
	$(BIN)/bids-dcn $(DEMO)/bids $(DEMO)/out participant
	$(BIN)/bids-dcn $(DEMO)/bids $(DEMO)/out group
	@$(BIN)/python -c "import pandas; print(pandas.read_table('$(DEMO)/out/group/stats.tsv')[['participant_id', 'nucleus', 'hemi', 'volume_mm3', 'fa', 'md', 'mk', 'qc']].to_string(index=False))"
	@echo "Open $(DEMO)/out/sub-01.html and $(DEMO)/out/group.html"

test: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
