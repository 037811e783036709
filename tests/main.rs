//! Black-box tests: the built programs, on real eBPF and the real page cache.

mod lab;

mod budget;
mod compatibility;
mod config;
mod counters;
mod daemon;
mod dashboard;
mod direct;
mod doctor;
mod explain;
mod fairness;
mod hint_call;
mod in_order;
mod inference;
mod innodb;
mod joins;
mod layout;
mod log;
mod manners;
mod package;
mod paths;
mod postgres;
mod privilege;
mod probes;
mod readers;
mod regions;
mod run;
mod sources;
mod speculate;
mod sqlite;
mod top;
mod trace;
mod walks;
mod warm;
mod wrapping;
