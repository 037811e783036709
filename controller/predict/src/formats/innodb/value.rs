//! Values that lie outside their rows. MariaDB keeps each in a chain of pages, and MySQL 8 in a list.

use super::page::{self, Node, TYPE_BLOB, TYPE_LOB_FIRST, TYPE_LOB_INDEX, link, short, word};

/// A row's reference: the space, the first page, a word, and 8 bytes for some flags and the length.
const REFERENCE_BYTES: usize = 20;
const FLAGS: u32 = 0xe000_0000;
/// The most references of one row that are followed.
const MAX_VALUES: usize = 8;
/// No more of a value's page is anything but data.
const MAX_OVERHEAD: usize = 720;
const NEXT_PAGE_AT: usize = 42;
/// Where a first page names its list's first entry, and where an entry names the next one and its data.
const LIST_AT: usize = 68;
const ENTRY_NEXT_AT: usize = 6;
const ENTRY_PAGE_AT: usize = 48;

/// The rest of a value, from one of its pages on.
#[derive(Clone, Copy)]
pub(super) struct Value {
    pub page: u32,
    /// Where in that page the list goes on, if it does there.
    entry: Option<usize>,
    /// The most pages that it can have left.
    pub pages: usize,
}

/// A record's values. A reference is known by its space, and by a length that is plausible.
pub(super) fn values(node: &Node, record: usize) -> impl Iterator<Item = Value> {
    let references =
        node.data(record).windows(REFERENCE_BYTES).filter(|bytes| bytes.starts_with(node.space()));
    let found = references.filter_map(|bytes| {
        let length = word(bytes, 16).filter(|length| *length as usize > REFERENCE_BYTES)? as usize;
        (word(bytes, 12)? & !FLAGS == 0 && (1..=0xffff).contains(&word(bytes, 8)?)).then_some(())?;
        let pages = length.div_ceil(node.page_bytes() - MAX_OVERHEAD);
        Some(Value { page: link(bytes, 4)?, entry: None, pages })
    });
    found.take(MAX_VALUES)
}

impl Value {
    /// Whether its page may lead to others.
    pub fn goes_on(self) -> bool {
        self.pages > 1 || self.entry.is_some()
    }

    /// Adds the pages of data that its page lists, and returns what comes after them.
    pub fn follow(self, bytes: &[u8], data: &mut Vec<u32>) -> Option<Self> {
        let address = |at: usize| link(bytes, at).zip(short(bytes, at + 4));
        let (mut page, mut entry) = match (page::type_of(bytes, self.page)?, self.entry) {
            (TYPE_BLOB, None) => {
                return Some(Self {
                    page: link(bytes, NEXT_PAGE_AT)?,
                    pages: self.pages - 1,
                    ..self
                });
            }
            (TYPE_LOB_FIRST, None) => address(LIST_AT)?,
            (TYPE_LOB_INDEX, Some(entry)) => (self.page, entry),
            _ => return None,
        };
        for pages in (0..self.pages).rev().take(bytes.len() / ENTRY_PAGE_AT) {
            data.extend(link(bytes, entry + ENTRY_PAGE_AT).filter(|_| page == self.page));
            (page, entry) = address(entry + ENTRY_NEXT_AT)?;
            if page != self.page {
                return Some(Self { page, entry: Some(entry), pages });
            }
        }
        None
    }
}
