# Every target installs what it needs into .venv first.

PYTHON ?= python3
BIN := .venv/bin
DEMO ?= demo
IMAGE ?= teravox-worker
STACK ?= teravox
ENGINE ?= $(if $(shell command -v docker),docker,podman)
NEEDED_QUEUE = $(or $(QUEUE),$(error Give QUEUE=sqs://name or QUEUE=fq://folder))

# uv has its own list of certificates; behind a proxy, trust what pip is told to.
ifdef PIP_CERT
export SSL_CERT_FILE ?= $(PIP_CERT)
endif
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c requirements.lock

.PHONY: install demo test test-long test-containers lint bench lock enqueue image local workers deploy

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
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
		-m "not containers and not long" $(ARGS)

test-long: .venv/.dev
	$(BIN)/pytest -m long --timeout 3600 $(ARGS)

test-containers: .venv/.dev
	$(BIN)/pytest -m containers --timeout 3600 $(ARGS)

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
	$(BIN)/teravox enqueue "$(or $(JOB),$(error Give JOB=job.toml))" --queue "$(NEEDED_QUEUE)" $(ARGS)

image:
	$(ENGINE) build --platform linux/amd64 --file containers/Dockerfile --tag $(IMAGE) .

local: .venv/.dev
	$(BIN)/python containers/local.py "$(DEMO)-local" $(ARGS)

.venv/.docker: .venv/.product
	$(INSTALL) -e '.[docker]'
	touch $@

workers: .venv/.docker
	$(BIN)/teravox scale --queue "$(NEEDED_QUEUE)" --image $(IMAGE) $(ARGS)

deploy: install image
	$(BIN)/python infra/deploy.py --stack $(STACK) --image $(IMAGE) --engine $(ENGINE) $(ARGS)
