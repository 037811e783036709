//! Compiles the probe that counts reclaimed pages.

use std::path::PathBuf;

fn main() {
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let built = libbpf_cargo::SkeletonBuilder::new()
        .source("bpf/reclaim.bpf.c")
        .obj(out.join("reclaim.bpf.o"))
        .clang_args(["-Wall", "-Werror", "-mcpu=v3"])
        .build();
    if let Err(error) = built {
        panic!("cannot build the eBPF program (`make deps` installs clang): {error:#}");
    }
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-changed=../../ebpf/bpf/kernel.h");
}
