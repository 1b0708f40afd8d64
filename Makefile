CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
PYTHON_FILES = $(shell git ls-files --cached --others --exclude-standard '*.py')

.PHONY: help build package baseline demo image up down test chaos fuzz lint bench

help:
	@echo 'make build    build $(TARGET)/release/tercet'
	@echo 'make package  build a Debian package in $(TARGET)/package'
	@echo 'make demo     build, load a small graph and show some queries'
	@echo 'make up       build an image, and start 4 nodes and 2 routers with Docker Compose'
	@echo 'make down     stop them, and keep their data'
	@echo 'make test     run every test; ARGS=WORD runs those with WORD in their name'
	@echo 'make fuzz     fuzz the decoders for MINUTES=10, with TARGETS="wal page snapshot"'
	@echo 'make chaos    break clusters with fresh seeds; MINUTES=10, SEED=first, RUNS=n, JOBS=2'
	@echo 'make lint     check formatting, lints and Python types'
	@echo 'make baseline add new parts of the .proto files to their baselines'
	@echo 'make bench    measure beside Oxigraph, Virtuoso, etcd, LMDB and redb; ARGS=--help lists the choices'

build:
	@ops/setup build
	$(CARGO) build --locked --release --package tercet

package: build
	@ops/setup package
	@ops/package $(TARGET)/release/tercet $(TARGET)/package

demo: build
	@ops/demo $(TARGET)/release/tercet $(TARGET)/demo

# Only on Linux can a local binary run in a container.
ifeq ($(shell uname -s),Linux)
image: build
	@ops/setup compose
	ops/image $(TARGET)/release/tercet
else
image:
	docker build --file ops/Dockerfile --tag $(or $(TERCET_IMAGE),tercet:local) .
endif

up: image
	ops/compose up --detach

down:
	ops/compose down

test:
	@ops/setup build python hdf5-tools curl browser compose package
	@ops/venv test true
	$(CARGO) test --locked --no-fail-fast -- $(ARGS)

baseline:
	@ops/setup build
	$(CARGO) test --locked --test suite -- --exact compatibility::record_additions --ignored

fuzz:
	@ops/setup build
	CARGO=$(CARGO) ops/fuzz $(or $(MINUTES),10) $(or $(TARGETS),wal page snapshot)

chaos:
	@ops/setup build
	TERCET_CHAOS_MINUTES=$(MINUTES) TERCET_CHAOS_SEED=$(SEED) TERCET_CHAOS_RUNS=$(RUNS) TERCET_CHAOS_JOBS=$(JOBS) \
		$(CARGO) test --locked --test suite -- --exact chaos::campaign::fresh_seeds --ignored --nocapture

lint:
	@ops/setup build python lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	ops/venv lint ruff format --check $(PYTHON_FILES)
	ops/venv lint ruff check $(PYTHON_FILES)
	ops/venv lint mypy $(filter-out tests/%,$(PYTHON_FILES))

bench:
	@ops/setup build python peers
	$(CARGO) build --locked --release --bins --examples --package tercet --package tercet-bench --package tercet-bench-tree
	ops/venv bench python -m bench --binaries $(TARGET)/release --work $(TARGET)/bench $(ARGS)
