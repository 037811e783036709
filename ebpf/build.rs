//! Compiles the eBPF programs, and generates the skeleton that embeds them.

use std::path::PathBuf;

fn main() {
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let option = format!("-DHINT_OPTION={}", tip_wire::OPTION);
    let limit = format!("-DMAX_MESSAGE_BYTES={}", tip_wire::MAX_MESSAGE_BYTES);
    let built = libbpf_cargo::SkeletonBuilder::new()
        .source("bpf/tip.bpf.c")
        .clang_args(["-Wall", "-Werror", "-mcpu=v3", &option, &limit])
        .build_and_generate(out.join("tip.skel.rs"));
    if let Err(error) = built {
        panic!("cannot build the eBPF programs (`make deps` installs clang): {error:#}");
    }
    println!("cargo::rerun-if-changed=bpf");
}
