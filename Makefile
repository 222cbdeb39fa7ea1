.PHONY: run test soak bench lint setup

## Builds Flotilla and starts a three-node cluster on this machine.
run: setup
	cargo build --release --locked --bins
	exec target/release/flotilla dev $(ARGS)

## The black-box tests start the binaries, so those are built first.
test: setup
	cargo build --workspace --locked --all-targets
	cargo test --workspace --locked

## Runs new seeds of the simulation for ten minutes, unless ARGS says otherwise.
soak: setup
	cargo run --locked -p flotilla-sim -- $(or $(ARGS),--from $$(date +%s) --duration 10m)

## Fuzzes the decoders for four minutes, unless ARGS says otherwise.
.PHONY: fuzz
fuzz: setup
	scripts/fuzz $(ARGS)

## Measures Flotilla beside etcd and bare RocksDB. The data goes under target/, as /tmp may be in memory.
bench: setup
	cargo build --release --locked --bins
	etcd=$$(scripts/install-etcd) && TMPDIR=target exec target/release/flotilla-bench compare --etcd "$$etcd" $(ARGS)

lint:
	@scripts/setup shellcheck clang-format clang-tidy
	cargo fmt --all --check
	cargo clippy --workspace --locked --all-targets -- -D warnings
	shellcheck scripts/* .ci/run
	scripts/lint-cpp

setup:
	@scripts/setup
