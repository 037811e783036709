//! PostgreSQL's pages, as `bufpage.h`, `itup.h` and `nbtree.h` lay them out from version 13 on.
//! Their integers are in the machine's own byte order.

/// The size of a page, unless PostgreSQL was built with another.
pub const BLOCK_BYTES: usize = 8192;

const HEADER_BYTES: usize = 24;
const LAYOUT_VERSION: usize = 4;
const BTREE_SPECIAL_BYTES: usize = 16;
/// Other kinds of index with that much special space end it in a higher number.
const MAX_CYCLE_ID: usize = 0xff7f;
const LEAF: usize = 1;
pub(super) const DELETED_OR_HALF_DEAD: usize = 4 | 16;
const ITEM_NORMAL: u32 = 1;
pub(super) const TID_BYTES: usize = 6;
/// In a tuple's `t_info`: its TID means something else.
pub(super) const ALTERNATIVE_TID: usize = 0x2000;
/// There too: some of its columns are null.
const HAS_NULLS: usize = 0x8000;
const IS_POSTING: usize = 0x2000;
/// No real page names more rows than it has room for. Items that overlap could.
pub(super) const MAX_TIDS: usize = BLOCK_BYTES / TID_BYTES;

/// What a page belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// A table.
    Heap,
    /// A B-tree index.
    Btree,
    /// Anything else.
    Other,
}

/// A B-tree leaf.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Leaf {
    /// The heap blocks in the order that a forward scan reads them, and then a backward one up to
    /// version 18.
    pub blocks: [Vec<u32>; 2],
    /// The leaf that each of those scans goes on to.
    pub siblings: [Option<u32>; 2],
}

pub(super) fn short(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

pub(super) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn block_of(tid: &[u8]) -> Option<u32> {
    Some((short(tid, 0)? << 16 | short(tid, 2)?) as u32)
}

/// The line pointers and the special space.
pub(super) fn parts(page: &[u8]) -> Option<(&[u8], &[u8])> {
    let [lower, upper, special, size] = [12, 14, 16, 18].map(|at| short(page, at));
    let sound = page.len() == BLOCK_BYTES
        && size? == BLOCK_BYTES | LAYOUT_VERSION
        && [HEADER_BYTES, lower?, upper?, special?, BLOCK_BYTES].is_sorted();
    sound.then_some(())?;
    Some((&page[HEADER_BYTES..lower?], &page[special?..]))
}

/// Recognises a page.
pub fn content(page: &[u8]) -> Content {
    match parts(page) {
        Some((_, [])) => Content::Heap,
        Some((_, special))
            if special.len() == BTREE_SPECIAL_BYTES && short(special, 14) <= Some(MAX_CYCLE_ID) =>
        {
            Content::Btree
        }
        _ => Content::Other,
    }
}

/// What a line pointer points to, if that is live.
pub(super) fn item(page: &[u8], pointer: u32) -> Option<&[u8]> {
    let (offset, state, length) = (pointer & 0x7fff, pointer >> 15 & 3, pointer >> 17);
    page.get(offset as usize..)?.get(..length as usize).filter(|_| state == ITEM_NORMAL)
}

/// An index item's bits for the columns that are not null, unless none is, and its values.
pub(super) fn index_columns(item: &[u8]) -> Option<(Option<&[u8]>, &[u8])> {
    match short(item, 6)? & HAS_NULLS {
        0 => Some((None, item.get(8..)?)),
        _ => Some((Some(item.get(8..12)?), item.get(16..)?)),
    }
}

/// The TIDs of a live item: its own, or those of its posting list.
pub(super) fn tids(page: &[u8], pointer: u32) -> Option<&[u8]> {
    let tuple = item(page, pointer)?;
    if short(tuple, 6)? & ALTERNATIVE_TID == 0 {
        return tuple.get(..TID_BYTES);
    }
    let status = short(tuple, 4).filter(|status| status & IS_POSTING != 0)?;
    tuple.get(block_of(tuple)? as usize..)?.get(..(status & 0xfff) * TID_BYTES)
}

/// Reads a page if it is a B-tree leaf. Damaged items are left out.
pub fn leaf(page: &[u8]) -> Option<Leaf> {
    let (pointers, special) = parts(page).filter(|_| content(page) == Content::Btree)?;
    let flags = short(special, 12).filter(|flags| flags & LEAF != 0)?;
    let siblings = [4, 0].map(|at| word(special, at).filter(|block| *block != 0));
    if flags & DELETED_OR_HALF_DEAD != 0 {
        return Some(Leaf { siblings, ..Leaf::default() });
    }
    // On all leaves but the last, the first item is the upper bound of the keys.
    let pointers = pointers.as_chunks().0.iter().skip(siblings[0].is_some().into());
    let mut blocks = [(); 2].map(|()| Vec::with_capacity(pointers.len()));
    let [forward, backward] = &mut blocks;
    for tids in pointers.filter_map(|pointer| tids(page, u32::from_ne_bytes(*pointer))) {
        let tids = tids.as_chunks::<TID_BYTES>().0;
        if forward.len() + tids.len() > MAX_TIDS {
            break;
        }
        forward.extend(tids.iter().filter_map(|tid| block_of(tid)));
        // A backward scan takes the items in reverse, but each posting list in its own order.
        backward.extend(tids.iter().rev().filter_map(|tid| block_of(tid)));
    }
    backward.reverse();
    blocks.iter_mut().for_each(Vec::dedup);
    Some(Leaf { blocks, siblings })
}
