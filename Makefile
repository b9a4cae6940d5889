# `make test` is everything; `make check` is its quick part. docs/testing.md describes each target.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:
.DEFAULT_GOAL := build

# Tools that are built here are kept outside the checkout, so that a new clone finds them.
TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/drover/tools
export PATH := $(TOOLS)/bin:$(TOOLS)/python/bin:$(PATH):/usr/sbin:/sbin

# One selection of packages and features for every command, so that nothing is compiled twice.
TARGET := $(or $(CARGO_TARGET_DIR),target)
ALL := --locked --workspace --all-features

LINT_PACKAGES := build-essential python3-venv shellcheck
PACKAGES := acl attr btrfs-progs e2fsprogs faketime fuse3 fio git iproute2 libacl1-dev mount nftables postgresql rsync sqlite3 strace util-linux
FSX := 0.3.2
PJDFSTEST := 0.2.2
RUFF := 0.17.8
PYTHON_PROGRAMS := h5py==3.16.0 lmdb==3.1.0 numpy==2.4.6 uv==0.14.0 zarr==3.1.6

-include e2e/cluster/cluster.mk

.PHONY: build check test test-upgrade lint lint-tools tools binaries test-binaries bench chaos fixture release
.PHONY: test-crates test-local test-local-busy test-local-suites test-local-waiting test-simulation simulate

build:
	cargo build --locked --release

lint-tools:
	@e2e/install-packages $(LINT_PACKAGES)
	@cargo clippy --version >/dev/null 2>&1 && cargo fmt --version >/dev/null 2>&1 || rustup component add clippy rustfmt
	@[[ $$("$(TOOLS)/python/bin/ruff" --version 2>/dev/null) == "ruff $(RUFF)" ]] || \
		{ python3 -m venv "$(TOOLS)/python" && "$(TOOLS)/python/bin/pip" install --quiet ruff==$(RUFF); }

# The two suites spend their time in system calls, so the quickest build of them will do.
tools: lint-tools
	@e2e/install-packages $(PACKAGES)
	@CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_DEV_OPT_LEVEL=1 \
		cargo install --quiet --debug --locked --root "$(TOOLS)" fsx@$(FSX)
	@CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --debug --locked --root "$(TOOLS)" pjdfstest@$(PJDFSTEST)
	@"$(TOOLS)/python/bin/pip" install --quiet --disable-pip-version-check $(PYTHON_PROGRAMS)

lint: lint-tools
	cargo fmt --all --check
	git grep -lzE '^#!.*\b(ba)?sh$$' | xargs -0 shellcheck
	ruff check --no-cache .
	ruff format --no-cache --check .
	cargo clippy $(ALL) --all-targets -- -D warnings

check: lint
	cargo test $(ALL) --lib --bins

binaries:
	cargo build $(ALL)

# Test targets with `test = false`. A plain `cargo test` leaves them out, and each has a stage below.
NAMED_TESTS := --test kubernetes --test seeds
test-binaries: binaries
	cargo test $(ALL) --no-run --tests
	cargo test $(ALL) --no-run $(NAMED_TESTS)

# The tests of each crate by itself.
test-crates: cluster-tools
	cargo test $(ALL) --no-fail-fast --exclude drover-e2e

# Most tests wait more than they compute, so more run at once than there are cores.
LOCAL_TESTS = RUST_TEST_THREADS=$${RUST_TEST_THREADS:-$$(($$(nproc) + 1))} cargo test $(ALL) --no-fail-fast
# T=NAME runs only the tests with NAME in theirs.
test-local: tools cluster-tools binaries
	$(LOCAL_TESTS) -- $(T)

# The local tests in three groups: those that keep every core busy and have deadlines to meet, the suites, which take
# long and would end last, and the others.
BUSY := ceilings::
SUITES := suites::
test-local-busy: tools binaries
	$(LOCAL_TESTS) --test local -- $(BUSY)

test-local-suites: tools binaries
	$(LOCAL_TESTS) --test local -- $(SUITES)

test-local-waiting: tools binaries
	$(LOCAL_TESTS) --test local -- $(addprefix --skip ,$(BUSY) $(SUITES))

# Starts a command that takes only the CPU time that nothing else wants. Linux shares that time between sessions before
# it looks at their processes, so the command gets a session of its own, with the least weight.
WHEN_IDLE := setsid --wait sh -c 'echo 19 2>/dev/null >/proc/self/autogroup; exec chrt --idle 0 "$$@"' idle

test-simulation:
	$(WHEN_IDLE) cargo test $(ALL) --test seeds -- $(T)

# Each quoted phase runs after the one before. In a phase, a space means "beside" and a comma "and then". Tests have
# deadlines, so few of their stages run at once: docs/testing.md has the rules.
# PURE_STAGES only compute, through $(WHEN_IDLE), and pass however slowly they run, so they go on beside all the tests.
# They must compile nothing, or the others would wait for Cargo's lock.
PURE_STAGES := test-simulation
PHASES := \
	"lint,binaries,test-binaries cluster-tools,tools,lint-chart" \
	"$(PURE_STAGES) &" \
	"test-local-busy" \
	"test-crates,test-local-waiting,test-kubernetes-power \
	 test-oldest,test-kubernetes-rollouts,test-kubernetes-quick \
	 test-local-suites"
test: lint-tools
	@STAGE_LOGS="$(TARGET)/stages" e2e/stages $(PHASES)

# Upgrades a local cluster and a Kubernetes one, under load, from the release at the commit FROM.
FROM ?= 5c0f487
RELEASED := $(abspath $(TARGET))/releases/$(FROM)
# Earlier releases need these to build.
RELEASED_PACKAGES := libprotobuf-dev protobuf-compiler
test-upgrade: tools
	@e2e/install-packages $(RELEASED_PACKAGES)
	mkdir -p "$(dir $(RELEASED))"
	[[ -d "$(RELEASED)" ]] || git archive --prefix="$(FROM)/" "$(FROM)" | tar -xmC "$(dir $(RELEASED))"
	cd "$(RELEASED)" && cargo build $(ALL) --target-dir target
	cargo build $(ALL)
	DROVER_RELEASED="$(RELEASED)/target/debug/drover" cargo test $(ALL) --test local -- --ignored --nocapture upgrade::
	trap '$(KUBE) down "$(CLUSTER)"' EXIT; \
	$(MAKE) --no-print-directory cluster DROVER="$(RELEASED)/target/debug/drover" CHART="$(RELEASED)/charts/drover"; \
	e2e/cluster/images "$(CLUSTER)" "$(DROVER)"; \
	DROVER_CLUSTER="$(CLUSTER)" KUBECONFIG="$(CLUSTER)/kubeconfig" $(KUBERNETES_TESTS) --ignored --nocapture upgrade::

# SMOKE=1 runs it small and once, to show that it works.
bench: tools
	cargo build $(ALL) --release
	cargo bench $(ALL) --bench bench -- $(B) $(if $(SMOKE),--smoke)

FAULTS ?= 200
SEED ?= $(shell date +%s)
chaos: tools binaries
	CHAOS_FAULTS=$(FAULTS) CHAOS_SEED=$(SEED) cargo test $(ALL) --test local -- --nocapture chaos::

# SHOW is `trace`, `debug` or `report`.
simulate: FAULTS = 20
simulate:
	cargo run $(ALL) --quiet --bin drover-simulation -- replay --seed=$(SEED) --faults=$(FAULTS) --show=$(or $(SHOW),trace)

fixture: tools
	cargo build $(ALL)
	WRITE_FIXTURE=1 cargo test $(ALL) --test local -- formats::every

# The image for amd64 and arm64, and the chart. It uses the `helm` on the path, or else the test cluster's.
REPOSITORY ?= drover
PROFILE ?= release
release:
	@command -v helm >/dev/null || $(MAKE) --no-print-directory cluster-tools
	PATH="$$PATH:$(KUBE_BIN)" release/build "$(TARGET)/dist" "$(REPOSITORY)" "$(PROFILE)"

# The manual's charts, from the benchmark's report in docs/figures.
.PHONY: charts
charts:
	docs/figures/draw.py
