//! An LRU stack that tells how deep each reused page lay, in logarithmic time.

use foldhash::HashMap;

/// Pages are stamped in order of use. A Fenwick tree counts the live stamps above a page's own.
#[derive(Debug)]
pub(crate) struct Stack {
    limit: usize,
    stamps: HashMap<u64, u32>,
    /// The page that took each stamp. It is live if `stamps` still agrees.
    pages: Vec<u64>,
    tree: Vec<u32>,
}

impl Stack {
    /// A stack that remembers at least the last `limit` distinct pages.
    pub fn new(limit: usize) -> Self {
        Self { limit, stamps: HashMap::default(), pages: Vec::new(), tree: vec![0; 2 * limit + 1] }
    }

    /// Moves `page` to the top, and returns how many pages lay above it.
    pub fn touch(&mut self, page: u64) -> Option<u32> {
        if self.pages.len() == 2 * self.limit {
            self.compact();
        }
        let stamp = self.pages.len() as u32;
        self.pages.push(page);
        let depth = self.stamps.insert(page, stamp).map(|old| {
            let above = self.stamps.len() as u32 - self.count_through(old);
            self.adjust(old, -1);
            above
        });
        self.adjust(stamp, 1);
        depth
    }

    /// The number of pages remembered.
    pub fn len(&self) -> usize {
        self.stamps.len()
    }

    fn count_through(&self, stamp: u32) -> u32 {
        let (mut node, mut count) = (stamp as usize + 1, 0);
        while node > 0 {
            count += self.tree[node];
            node &= node - 1;
        }
        count
    }

    fn adjust(&mut self, stamp: u32, change: i32) {
        let mut node = stamp as usize + 1;
        while let Some(count) = self.tree.get_mut(node) {
            *count = count.wrapping_add_signed(change);
            node += 1 << node.trailing_zeros();
        }
    }

    /// Renumbers the newest `limit` live stamps from zero, and forgets the rest.
    fn compact(&mut self) {
        let mut excess = self.stamps.len().saturating_sub(self.limit);
        let mut live = 0;
        for stamp in 0..self.pages.len() {
            let page = self.pages[stamp];
            let Some(current) = self.stamps.get_mut(&page).filter(|at| **at as usize == stamp)
            else {
                continue;
            };
            if excess > 0 {
                excess -= 1;
                self.stamps.remove(&page);
            } else {
                *current = live as u32;
                self.pages[live] = page;
                live += 1;
            }
        }
        self.pages.truncate(live);
        for (node, count) in self.tree.iter_mut().enumerate().skip(1) {
            *count = (node.min(live) - (node & (node - 1)).min(live)) as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depths_match_a_list() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut stack, mut list) = (Stack::new(50), Vec::new());
        for _ in 0..20_000 {
            let page = random.u64(0..80);
            let depth = list.iter().position(|other| *other == page);
            list.retain(|other| *other != page);
            list.insert(0, page);
            let within_limit = |depth: &usize| *depth < 50;
            let found = stack.touch(page).map(|depth| depth as usize);
            assert_eq!(found.filter(within_limit), depth.filter(within_limit));
        }
    }
}
