CARGO ?= cargo

.PHONY: build test demo packages
.NOTPARALLEL:

build:
	$(CARGO) build --release --locked

test: packages
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) test --workspace --locked --no-fail-fast

demo: packages
	$(CARGO) build --locked -p blksight-integration --bin blksight-under-test --bin demo
	$(CARGO) run --quiet --locked -p blksight-integration --bin demo

packages:
	@.ci/install-packages
