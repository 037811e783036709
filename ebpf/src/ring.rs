//! The reading end of the ring.

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use libbpf_rs::{RingBuffer, RingBufferBuilder};

use crate::error::Error;
use crate::event::{Access, Decoded, Event, MetadataWait, PathWait, decode};
use crate::tracer::Tracer;

/// The reading end of a tracer's ring.
pub struct Events {
    ring: RingBuffer<'static>,
    decoded: Rc<RefCell<Decoded>>,
}

impl Events {
    /// Opens the ring. There must be only one reader.
    pub fn new(tracer: &Tracer) -> Result<Self, Error> {
        let decoded = Rc::new(RefCell::new(Decoded::default()));
        let sink = Rc::clone(&decoded);
        let mut builder = RingBufferBuilder::new();
        builder.add(&tracer.maps.ring, move |bytes| {
            decode(bytes, &mut sink.borrow_mut());
            0
        })?;
        Ok(Self { ring: builder.build()?, decoded })
    }

    /// Appends up to `limit` events, oldest first. Returns whether that emptied the ring.
    pub fn drain(&mut self, events: &mut Vec<Event>, limit: usize) -> bool {
        self.decoded.borrow_mut().metadata_waits.clear();
        self.decoded.borrow_mut().path_waits.clear();
        self.decoded.borrow_mut().direct_reads.clear();
        let consumed = self.ring.consume_raw_n(limit);
        events.append(&mut self.decoded.borrow_mut().events);
        consumed < limit as i32
    }

    /// The waits for metadata that came with the latest [`Self::drain`].
    pub fn metadata_waits(&mut self) -> Vec<MetadataWait> {
        std::mem::take(&mut self.decoded.borrow_mut().metadata_waits)
    }

    /// The same for the paths that such waits have begun at.
    pub fn path_waits(&mut self) -> Vec<PathWait> {
        std::mem::take(&mut self.decoded.borrow_mut().path_waits)
    }

    /// The same for reads that went past the page cache. Their files' names come among the events.
    pub fn direct_reads(&mut self) -> Vec<Access> {
        std::mem::take(&mut self.decoded.borrow_mut().direct_reads)
    }
}

/// The ring, to be polled edge-triggered: see [`Tracer::wake_at`].
impl AsFd for Tracer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.maps.ring.as_fd()
    }
}
