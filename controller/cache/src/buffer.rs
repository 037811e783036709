//! This node's few blocks: those on their way, those that have come ahead of a reader, and those just read.
//! The kernel's page cache keeps what programs have asked for.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::counters::Origin;
use crate::params::buffer::{BLOCKS, KEPT_FOR, UNREAD_FOR};

/// A version of a file, and a number in it.
pub type BlockId = (u128, u64);
pub type Block = Arc<Vec<u8>>;
/// What a fetch comes to. `None` leaves those who wait to fetch the block themselves.
pub type Arrival = Arc<OnceLock<Option<(Block, Origin)>>>;

/// Why a block is here. Each reason has room of its own, so that none pushes out another's blocks.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Read,
    AheadFromCluster,
    AheadFromSource,
    /// Read as part of a long run. Few are kept, so that their memory is reused while the processor has it cached.
    Streamed,
}

impl Class {
    fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::Streamed)
    }
}

#[derive(Default)]
struct State {
    /// By class, the oldest first.
    blocks: [LinkedHashMap<BlockId, (Block, Instant), RandomState>; BLOCKS.len()],
    /// Each thread has at most one request's blocks here.
    coming: HashMap<BlockId, Arrival>,
}

#[derive(Default)]
pub struct Buffer(Mutex<State>);

/// The duty to fetch a block. Those who want it meanwhile wait until this is delivered or dropped.
pub struct Claim<'a> {
    buffer: &'a Buffer,
    pub id: BlockId,
    arrival: Arrival,
}

pub enum Slot<'a> {
    Here(Block),
    Coming(Arrival),
    Claimed(Claim<'a>),
}

impl State {
    fn get(&self, id: BlockId) -> Option<Block> {
        self.blocks.iter().find_map(|class| class.get(&id)).map(|(block, _)| Arc::clone(block))
    }

    fn keep(&mut self, id: BlockId, block: Block, class: Class) {
        if class.is_read() {
            self.blocks.iter_mut().for_each(|class| _ = class.remove(&id));
        } else if self.get(id).is_some() {
            return;
        }
        let (own, now) = (&mut self.blocks[class as usize], Instant::now());
        if own.len() == BLOCKS[class as usize] {
            // Of the blocks that have come ahead, the first are wanted soonest.
            if !class.is_read() && own.front().is_some_and(|(_, (_, at))| now - *at < UNREAD_FOR) {
                return;
            }
            own.pop_front();
        }
        own.insert(id, (block, now));
    }
}

impl Buffer {
    pub fn peek(&self, id: BlockId) -> Option<Block> {
        self.0.lock().get(id)
    }

    /// Finds a block, or claims it. One that is found moves to `class`, if that is given.
    pub fn find(&self, id: BlockId, class: Option<Class>) -> Slot<'_> {
        let mut state = self.0.lock();
        if let Some(block) = state.get(id) {
            class.inspect(|class| state.keep(id, Arc::clone(&block), *class));
            return Slot::Here(block);
        }
        if let Some(arrival) = state.coming.get(&id) {
            return Slot::Coming(Arc::clone(arrival));
        }
        let arrival = Arc::clone(state.coming.entry(id).or_default());
        Slot::Claimed(Claim { buffer: self, id, arrival })
    }

    pub fn keep(&self, id: BlockId, block: &Block, class: Class) {
        self.0.lock().keep(id, Arc::clone(block), class);
    }

    /// Frees what has not been used for a while.
    pub fn expire(&self) {
        for class in &mut self.0.lock().blocks {
            while class.front().is_some_and(|(_, (_, at))| at.elapsed() > KEPT_FOR) {
                class.pop_front();
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.0
            .lock()
            .blocks
            .iter()
            .flat_map(|class| class.values())
            .map(|(block, _)| block.len())
            .sum()
    }
}

impl Claim<'_> {
    pub fn deliver(self, block: &Block, origin: Origin, class: Class) {
        // The buffer and the claim hold it too.
        let is_awaited = Arc::strong_count(&self.arrival) > 2;
        self.buffer.keep(
            self.id,
            block,
            if is_awaited && !class.is_read() { Class::Read } else { class },
        );
        self.arrival.get_or_init(|| Some((Arc::clone(block), origin)));
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.buffer.0.lock().coming.remove(&self.id);
        self.arrival.get_or_init(|| None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_fetches_and_the_others_wait() {
        let buffer = Buffer::default();
        for delivered in [None, Some(Block::new(vec![1]))] {
            let (Slot::Claimed(claim), Slot::Coming(arrival)) =
                (buffer.find((1, 1), None), buffer.find((1, 1), None))
            else {
                panic!("the block is neither here nor on its way");
            };
            match &delivered {
                Some(block) => claim.deliver(block, Origin::Remote, Class::Read),
                None => drop(claim),
            }
            assert_eq!(arrival.wait().clone().map(|(block, _)| block), delivered);
            assert_eq!(buffer.peek((1, 1)), delivered);
        }
    }

    #[test]
    fn a_flood_of_prefetches_is_bounded_and_spares_what_was_read() {
        let (buffer, block) = (Buffer::default(), Block::new(vec![0]));
        buffer.keep((1, 0), &block, Class::Read);
        (0..10_000).for_each(|number| buffer.keep((2, number), &block, Class::AheadFromSource));
        assert_eq!(buffer.bytes(), 1 + BLOCKS[Class::AheadFromSource as usize]);
        assert!(buffer.peek((1, 0)).is_some());
    }
}
