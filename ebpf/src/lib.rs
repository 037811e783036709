//! tip's eBPF programs, embedded, and a loader that turns their output into typed events.

mod event;
mod load;
mod tracer;

#[allow(missing_docs, clippy::undocumented_unsafe_blocks, clippy::semicolon_if_nothing_returned)]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/tip.skel.rs"));
}

pub use event::{
    Access, CgroupId, Credentials, Event, Events, HintCall, MetadataWait, ProcessName, Report,
    Subject,
};
pub use load::{Error, MAX_DEVICES, MAX_ROOTS, Scope, check_support, in_first_user_namespace};
pub use tracer::{Counters, LOADING_THREAD, Top, Tracer, device_id, device_name};
