//! Black-box tests: the built programs, on real eBPF and the real page cache.

#[macro_use]
mod lab;

mod budget;
mod counters;
mod daemon;
mod hint_call;
mod probes;
mod run;
