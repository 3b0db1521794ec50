# The everyday commands. docs/contributing.md explains them. NAME picks tests: make unit NAME=offsets

.PHONY: check fmt lint unit local cluster test generate dev

# Run clippy on all targets.
check:
	cargo clippy --locked --all-targets -- -D warnings

# Format the Rust code.
fmt:
	cargo fmt --all

# Run every linter that CI runs.
lint:
	.ci/run lint

# Run one test suite.
unit local cluster:
	e2e/run $@ $(NAME)

# Run every test suite.
test:
	e2e/run

# Regenerate the CRDs and docs/resources.md.
generate:
	WEIR_REGENERATE=1 cargo test --locked --bin weir generated

# Serve the quick start's manifests from a debug build.
dev:
	cargo run --locked --bin weir -- dev -f examples/quickstart
