CARGO ?= cargo
# A guest often waits, so one more than there are cores keeps them busy.
THREADS ?= $(shell echo $$(($$(nproc) + 1)))
SUITE = $(CARGO) test --locked -p blksight-integration --test suite

.PHONY: build test demo campaign soak bench-cache packages
.NOTPARALLEL:

build:
	$(CARGO) build --release --locked

test: packages
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) test --workspace --locked --no-fail-fast -- --test-threads $(THREADS)

demo: packages
	$(CARGO) build --locked -p blksight-integration --bin blksight-under-test --bin demo
	$(CARGO) run --quiet --locked -p blksight-integration --bin demo

campaign: packages
	BLKSIGHT_CASES=6 $(SUITE) campaign::
	@echo "The tables are in target/tmp/campaign."

soak: packages
	BLKSIGHT_SOAK_COMMITS=10000 $(SUITE) verification::soak -- --nocapture

bench-cache: packages
	$(CARGO) build --locked -p blksight-integration --bin blksight-under-test --bin bench-cache
	$(CARGO) run --quiet --locked -p blksight-integration --bin bench-cache

packages:
	@.ci/install-packages
