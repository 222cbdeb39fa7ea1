.PHONY: run test lint setup

## Builds Flotilla and starts a three-node cluster on this machine.
run: setup
	cargo build --release --locked --bins
	exec target/release/flotilla dev $(ARGS)

## The black-box tests start the binaries, so those are built first.
test: setup
	cargo build --workspace --locked --all-targets
	cargo test --workspace --locked

lint: setup
	cargo fmt --all --check
	cargo clippy --workspace --locked --all-targets -- -D warnings
	shellcheck scripts/* .ci/run

setup:
	@scripts/setup
