# tools/deps.sh puts a Rust toolchain here if the machine has none.
export PATH := $(HOME)/.cargo/bin:$(PATH)

TARGET := $(or $(CARGO_TARGET_DIR),target)
EVERYTHING := --locked --workspace --bins --lib --examples
# The emulated array and eBPF need root. Without it, tests skip and the demo uses the real disk.
AS_ROOT = $(shell [ $$(id -u) != 0 ] && sudo -v 2>/dev/null && echo sudo --preserve-env=CI,HOME,TIP_POSTGRES_BIN)
HOST = $(shell PATH="$(PATH)" rustc -vV | sed -n 's/^host: //p')

.PHONY: build deps guest test test-guest lint demo bench

build: deps
	cargo build --release $(EVERYTHING)

deps:
	@tools/deps.sh

guest:
	@tools/deps.sh guest
	@tools/guest-kernels.sh

test: deps
	cargo build $(EVERYTHING)
	cargo test --locked --workspace --no-fail-fast --config 'target.$(HOST).runner="$(AS_ROOT) env"'

# dm-tip, `tip array` and the daemon, on Debian's kernels in QEMU.
test-guest: guest
	cargo build $(EVERYTHING)
	cargo test --locked --workspace --test guest

lint: deps
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test guest -- -D warnings
	cd fuzz && cargo fmt --check && cargo clippy --locked --all-targets -- -D warnings
	shellcheck .ci/run tools/*.sh tools/rig/*.sh

demo: build
	@$(AS_ROOT) $(TARGET)/release/tip-bench demo

# `make bench PARTS="grep costs"` runs some parts; `tip-bench --help` lists them.
bench: build guest
	@$(AS_ROOT) env TIP_POSTGRES_18_BIN="$$(tools/fetch-postgres.sh 18)" $(TARGET)/release/tip-bench $(PARTS)
