//! The paper's equations. Times are in seconds, and distances in accesses.

/// What a device's reads cost (section 4.2).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Times {
    /// `T_hit`: reading a cached page.
    pub hit: f64,
    /// `T_driver`: the processor time to fetch a page.
    pub driver: f64,
    /// `T_disk`: the wait for a disk that has nothing else to do.
    pub disk: f64,
}

impl Times {
    /// Equation 2: `T_miss`.
    pub fn miss(&self) -> f64 {
        self.hit + self.driver + self.disk
    }

    /// Equation 4: the cost of losing an LRU buffer, given the marginal hit ratio `H'(n)`.
    pub fn lru_cost(&self, marginal_hit_ratio: f64) -> f64 {
        marginal_hit_ratio * (self.miss() - self.hit)
    }

    /// Equation 6: `B_x`, the benefit of prefetching now a page that is `x` accesses ahead.
    pub fn benefit(&self, x: f64) -> f64 {
        (self.disk - x * self.hit).max(0.0)
    }

    /// Equation 7: the prefetch horizon `P`.
    pub fn horizon(&self) -> f64 {
        self.disk / self.hit
    }

    /// Equation 9: the cost of flushing a hinted page that is `y` accesses ahead, if it would be
    /// prefetched back at `horizon`.
    pub fn flush_cost(&self, y: f64, horizon: f64) -> f64 {
        if y > horizon {
            // A buffer cannot be freed for less than one access.
            self.driver / (y - horizon).max(1.0)
        } else {
            self.driver + self.benefit(y)
        }
    }

    /// `B_x` for a hint that is right with probability `accuracy`. A wrong prefetch delays another
    /// reader by `T_disk` with probability `contention`.
    pub fn expected_benefit(&self, x: f64, accuracy: f64, contention: f64) -> f64 {
        accuracy * self.benefit(x) - (1.0 - accuracy) * contention * self.disk
    }
}

/// The common currency (section 4.5): seconds saved per second that one buffer is held.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Value(pub f64);

impl Value {
    /// The right side of equation 8: a cost per access, at `rate` accesses a second.
    pub fn of_cost(rate: f64, cost: f64) -> Self {
        Self(rate * cost)
    }

    /// The left side of equation 8: a benefit that ties up a buffer for `x` accesses.
    pub fn of_benefit(rate: f64, benefit: f64, x: f64) -> Self {
        Self(rate * benefit / x)
    }
}

impl Eq for Value {}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}
