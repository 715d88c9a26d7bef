# Each target installs the system packages that it needs, and says which.

TARGET := $(or $(CARGO_TARGET_DIR),target)
BUILD_PACKAGES := build-essential pkg-config libhwloc-dev libudev-dev
TOOLS := $(TARGET)/tools
LOOM := RUSTFLAGS="--cfg loom" CARGO_TARGET_DIR=$(TARGET)/loom

.PHONY: build run deb test test-install test-guest test-omissions soak lint bench bench-memory packages tools peers

build: packages
	cargo build --locked --release

# For example: make run ARGS="--memory 4GiB --evict"
run: build
	@scripts/run $(TARGET)/release/nibble $(ARGS)

deb: build
	@scripts/install dpkg-dev
	@packaging/deb $(TARGET)/release $(TARGET)/debian

test: packages tools
	PATH="$$PATH:$(abspath $(TOOLS))/usr/bin" cargo test --locked --workspace
	$(LOOM) cargo test --locked --package nibble-layout --test loom

test-install: deb
	scripts/check-install $$(ls -t $(TARGET)/debian/*.deb | head -1) $(TARGET)

test-guest:
	@scripts/install $(BUILD_PACKAGES) qemu-system-x86 busybox-static cpio xz-utils systemd
	cargo test --locked --workspace --test guest -- --nocapture

# Runs the power-loss simulation once for each flush and each fence, with that one left out.
test-omissions: packages
	cargo test --locked --workspace --lib -- --ignored --nocapture leaving_out

# For example: make soak SECONDS=1800
soak: packages
	NIBBLE_SOAK_SECONDS=$(or $(SECONDS),120) cargo test --locked --workspace --test daemon -- --ignored --nocapture memory_stays_level

lint: packages
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test guest -- -D warnings
	cargo clippy --locked --no-default-features -- -D warnings
	$(LOOM) cargo clippy --locked --package nibble-layout --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --workspace --no-deps

bench: peers
	cargo bench --locked --bench speed --bench pool -- $(ARGS)

# For example: make bench-memory ARGS="--live 8GiB"
bench-memory: peers
	cargo bench --locked --bench fragmentation --bench pressure --bench cache -- $(ARGS)

packages:
	@scripts/install $(BUILD_PACKAGES)

tools:
	@scripts/install tmux
	@scripts/unpack $(TOOLS) prometheus

peers:
	@scripts/install $(BUILD_PACKAGES) redis-server memcached
