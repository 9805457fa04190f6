# Every target installs what it needs into .venv first.

PYTHON ?= python3
BIN := .venv/bin
DEMO ?= demo

# uv has its own list of certificates; behind a proxy, trust what pip is told to.
ifdef PIP_CERT
export SSL_CERT_FILE ?= $(PIP_CERT)
endif
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c requirements.lock

.PHONY: install demo test lint bench lock enqueue

install: .venv/.product

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check uv

.venv/.product: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) -e .
	touch $@

.venv/.dev: .venv/.product
	$(INSTALL) -e '.[meshes,postgres,docker]' --group dev
	touch $@

.venv/.bench: .venv/.dev
	$(INSTALL) --group bench
	touch $@

demo: install
	$(BIN)/teravox demo "$(DEMO)"

test: .venv/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not containers" $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

lock: | $(BIN)/uv
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --group dev --group bench --universal \
		--python-version 3.11 --no-header --no-annotate -o requirements.lock

enqueue: install
	$(BIN)/teravox enqueue "$(or $(JOB),$(error Give JOB=job.toml))" \
		--queue "$(or $(QUEUE),$(error Give QUEUE=sqs://name or QUEUE=fq://folder))" $(ARGS)
