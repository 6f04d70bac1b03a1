CARGO ?= cargo
# A guest often waits, so one more than there are cores keeps them busy.
THREADS ?= $(shell echo $$(($$(nproc) + 1)))
SUITE = $(CARGO) test --locked -p blksight-integration --test suite
RELEASED = BLKSIGHT_PROGRAM=$(CURDIR)/target/release/blksight-under-test
KERNELS ?= 5.10 6.1 6.12 newest
FUZZ_SECONDS ?= 600
FUZZ_TARGETS ?= chains volumes ext4 btrfs f2fs contents rules nbd history write_back
FUZZ_SANITIZER ?= none
LAST_RELEASE ?= b11b7d9
# This version must read the rustdoc JSON of the toolchain.
SEMVER_CHECKS = 0.51.0

.PHONY: build deb lint quick test semver long debian test-release program demo campaign soak file-policies fuzz bench bench-io bench-commit bench-scan bench-cache bench-convert bench-history bench-writeback packages
.NOTPARALLEL:

build:
	$(CARGO) build --release --locked

deb: packages build
	$(CARGO) run --quiet --locked -p blksight-packaging -- target/release/blksight target/debian

lint: packages
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings

quick: lint
	$(CARGO) test --workspace --locked --lib

test: lint
	$(CARGO) test --workspace --locked --no-fail-fast -- --test-threads $(THREADS)

# Fails if code that was written against the last release would no longer compile.
semver:
	command -v cargo-semver-checks >/dev/null \
		|| $(CARGO) install --locked cargo-semver-checks@$(SEMVER_CHECKS)
	$(CARGO) run --quiet --locked -p blksight-semver -- $(LAST_RELEASE)

# Many more simulated runs, and every guest test, with the slow ones, on each kernel.
long: packages
	BLKSIGHT_RUNS=200000 $(CARGO) test --locked -p blksight-simulator
	for kernel in $(KERNELS); do \
		BLKSIGHT_KILLS=50 BLKSIGHT_GUEST_CUTS=100 BLKSIGHT_LINUX=$$kernel $(SUITE) -- --include-ignored --test-threads $(THREADS) \
			|| failed="$$failed $$kernel"; \
	done; test -z "$$failed" || { echo "Tests failed on these kernels:$$failed"; exit 1; }

debian: packages
	$(SUITE) debian:: -- --ignored

# What the optimiser makes of unsafe code shows only in the build that is shipped.
test-release: program
	$(RELEASED) $(SUITE) --no-fail-fast -- --test-threads $(THREADS)

program: packages
	$(CARGO) build --release --locked -p blksight-integration --bin blksight-under-test

demo: packages
	$(CARGO) build --locked -p blksight-integration --bin blksight-under-test --bin demo
	$(CARGO) run --quiet --locked -p blksight-integration --bin demo

campaign: packages
	BLKSIGHT_CASES=6 $(SUITE) campaign::
	@echo "The tables are in target/tmp/campaign."

soak: program
	$(RELEASED) BLKSIGHT_SOAK_COMMITS=10000 $(SUITE) verification::soak -- --nocapture

file-policies: packages
	BLKSIGHT_ROUNDS=5 $(SUITE) file_policies:: -- --nocapture

# Inputs are choices and not raw bytes, so tracing comparisons would only slow them down. Each one
# covers thousands of edges, and weighing those by entropy would cost more than running it.
fuzz: packages
	command -v cargo-fuzz >/dev/null || $(CARGO) install --locked cargo-fuzz
	cp Cargo.lock fuzz/
	for target in $(FUZZ_TARGETS); do \
		$(CARGO) fuzz run -s $(FUZZ_SANITIZER) --no-trace-compares --codegen-units 8 $$target -- \
			-max_total_time=$(FUZZ_SECONDS) -max_len=128 -len_control=0 -entropic=0 -timeout=60 \
			|| failed="$$failed $$target"; \
	done; test -z "$$failed" || { echo "These targets failed:$$failed"; exit 1; }

bench: bench-io bench-commit bench-scan

bench-io bench-commit bench-scan bench-cache bench-convert: program
	$(CARGO) run --release --quiet --locked -p blksight-integration --bin $@

bench-history: program
	$(CARGO) run --release --quiet --locked -p blksight-integration --bin bench-commit -- --history; \
		status=$$?; $(CARGO) run --release --quiet --locked -p blksight-integration --bin $@ && exit $$status

bench-writeback: program
	$(CARGO) run --release --quiet --locked -p blksight-integration --bin bench-commit -- --pairs 15 --write-back

packages:
	@.ci/install-packages
