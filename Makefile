PYTHON ?= python3
VENV ?= .venv
FORMAT ?= png

# A user's values reach the tools through the environment, so neither make nor the shell reads them as code.
override PARAMS := $(value PARAMS)
override NAME := $(value NAME)
override FORMAT := $(value FORMAT)
export PARAMS NAME

NOTEBOOKS := $(sort $(basename $(notdir $(wildcard notebooks/*.py))))
PY := .venv/bin/python
export PYTHONPATH := $(CURDIR)/lib
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

.PHONY: $(NOTEBOOKS)
$(NOTEBOOKS):
	@$(PY) -m tools.run_notebook $@ --format=$(FORMAT) --parameters="$$PARAMS"
