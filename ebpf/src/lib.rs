//! tip's eBPF programs, embedded, and a loader that turns their output into typed events.

mod error;
mod event;
mod knobs;
mod load;
mod plain;
mod ring;
mod tracer;

#[allow(missing_docs, clippy::undocumented_unsafe_blocks, clippy::semicolon_if_nothing_returned)]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/tip.skel.rs"));
}

pub use error::{Error, MAX_DEVICES, MAX_ROOTS, check_support};
pub use event::{
    Access, CgroupId, Credentials, Event, HintCall, MetadataWait, PathWait, ProcessName, Report,
    Subject,
};
pub use load::{Scope, in_first_user_namespace};
pub use ring::Events;
pub use tracer::{Counters, LOADING_THREAD, Top, Tracer, device_id, device_name};
