.PHONY: run test interop soak bench mdtest lint setup

## Builds Flotilla and starts a three-node cluster on this machine.
run: setup
	cargo build --release --locked --bins
	exec target/release/flotilla dev $(ARGS)

## The black-box tests start the binaries, so those are built first.
test:
	@scripts/setup chromium
	@scripts/install-program promtool >/dev/null
	@scripts/install-program etcd >/dev/null
	cargo build --workspace --locked --all-targets
	cargo test --workspace --locked

## Installs TiKV's own clients and JuiceFS into the cache, and runs them against real nodes.
## The SQL example is built beside the binaries, where its tests look for them.
interop: setup
	scripts/install-clients
	cargo build --workspace --locked --bins --test interop
	cargo test --workspace --locked --test interop -- $(ARGS)
	cd examples/sql && cargo fmt --check
	cd examples/sql && cargo clippy --locked --target-dir ../../target --all-targets -- -D warnings
	cd examples/sql && cargo test --locked --target-dir ../../target -- $(ARGS)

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
	etcd=$$(scripts/install-program etcd) && TMPDIR=target exec target/release/flotilla-bench compare --etcd "$$etcd" $(ARGS)

## Measures how fast JuiceFS creates files on Flotilla and on etcd.
mdtest: setup
	cargo build --release --locked --bins
	etcd=$$(scripts/install-program etcd) && clients=$$(scripts/install-clients juicefs) && TMPDIR=target \
	  exec target/release/flotilla-bench mdtest --etcd "$$etcd" --juicefs "$$clients/juicefs" $(ARGS)

## Packs a release build into a tarball and a Debian package, in dist/.
.PHONY: dist
dist: setup
	cargo build --release --locked --bins
	scripts/package target/release dist

lint:
	@scripts/setup shellcheck clang-format clang-tidy npm
	cargo fmt --all --check
	cargo clippy --workspace --locked --all-targets -- -D warnings
	cargo clippy --workspace --locked --test interop -- -D warnings
	shellcheck scripts/* .ci/run packaging/debian/p*
	scripts/lint-cpp
	scripts/lint-js
	scripts/lint-python

setup:
	@scripts/setup
