# tools/deps.sh puts a Rust toolchain here if the machine has none.
export PATH := $(HOME)/.cargo/bin:$(PATH)

TARGET := $(or $(CARGO_TARGET_DIR),target)
PROGRAMS := --bins --lib --examples
# The benchmarks have no tests, no test runs them, and they take a minute to compile.
TESTED := --locked --workspace --exclude tip-bench
# The emulated array and eBPF need root. Without it, tests skip and the demo uses the real disk.
AS_ROOT = $(shell [ $$(id -u) != 0 ] && sudo -v 2>/dev/null && echo sudo --preserve-env=CI,HOME,TIP_POSTGRES_BIN)
HOST = $(shell PATH="$(PATH)" rustc -vV | sed -n 's/^host: //p')
TEST_AS_ROOT = cargo test $(TESTED) --config 'target.$(HOST).runner="$(AS_ROOT) env"'
# A macro declares their modules, so `cargo fmt` does not find them.
SOURCES_OF_GUESSES = $(shell find controller/predict/src -name '*.rs')
# The guest's quick tests. The older kernel gets those that depend most on its version.
QUICK_ON_6_12 := target:: daemon::the_probes ::quick_
QUICK_ON_6_1 := target::prefetches daemon::the_probes stale::quick_
QUICK_GUEST_TESTS = TIP_GUEST_TESTS="$(QUICK_ON_$(1))" cargo test $(TESTED) --test guest -- --exact linux_$(1)

.PHONY: build deps guest mpi deb test test-guest test-install lint demo bench soak

build: deps
	cargo build --release --locked --workspace $(PROGRAMS)

deps:
	@tools/deps.sh

guest:
	@tools/deps.sh guest
	@tools/guest-kernels.sh

# The optional library for MPI-IO programs. MPICC chooses the MPI.
mpi: build
	client/mpi/build.sh $(TARGET)/release/libtip_hint.a $(TARGET)/release/libtip_mpi.so

deb: build
	packaging/build-debs.sh $(TARGET)/release $(TARGET)/debian

# Of the guest's tests this runs the quick ones, beside the others.
test: guest
	@tools/fetch-prometheus.sh >/dev/null
	cargo build $(TESTED) $(PROGRAMS)
	cargo test $(TESTED) --tests --test guest --no-run
	$(call QUICK_GUEST_TESTS,6_12) && $(call QUICK_GUEST_TESTS,6_1) & \
	$(TEST_AS_ROOT) --no-fail-fast; status=$$?; wait $$! && exit $$status

# dm-tip, `tip array`, the daemon and memory limits, on Debian's kernels in QEMU.
test-guest: guest
	@tools/fetch-prometheus.sh >/dev/null
	cargo build $(TESTED) $(PROGRAMS)
	cargo test $(TESTED) --test guest

# The packages in a clean Debian, and `cargo install --git`.
test-install: deb guest
	@tools/deps.sh install
	$(AS_ROOT) tools/clean-root.sh
	cargo build $(TESTED) $(PROGRAMS)
	$(TEST_AS_ROOT) --test install -- --test-threads=1 --nocapture

# `--all-targets` leaves out the tests that are run only by name.
lint: deps
	cargo fmt --all --check
	rustfmt --edition 2024 --check $(SOURCES_OF_GUESSES)
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --workspace --test guest --test install -- -D warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir $(TARGET) --locked --all-targets -- -D warnings
	shellcheck .ci/run client/mpi/*.sh packaging/*.sh packaging/debian/*/p* tests/*/*.sh tools/*.sh tools/rig/*.sh

demo: build
	@$(AS_ROOT) $(TARGET)/release/tip-bench demo

# `make bench PARTS="grep costs"` runs some parts; `tip-bench --help` lists them.
bench: build guest
	@$(AS_ROOT) env TIP_POSTGRES_18_BIN="$$(tools/fetch-postgres.sh 18)" $(TARGET)/release/tip-bench $(PARTS)

soak: build
	@$(AS_ROOT) $(TARGET)/release/tip-bench soak
