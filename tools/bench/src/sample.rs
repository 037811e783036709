//! Repeated measurements of one quantity.

/// At least one value, smallest first.
pub struct Sample(Vec<f64>);

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        assert!(!values.is_empty(), "nothing was measured");
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Sample {
    pub fn median(&self) -> f64 {
        self.0[(self.0.len() - 1) / 2].midpoint(self.0[self.0.len() / 2])
    }

    pub fn p99(&self) -> f64 {
        self.0[self.0.len() * 99 / 100]
    }

    /// The median and the quartiles of ratios. Of fewer than four, those are the extremes.
    pub fn ratios(&self) -> String {
        let quarter = self.0.len() / 4;
        let (low, high) = (self.0[quarter], self.0[self.0.len() - 1 - quarter]);
        format!("{:.2}x ({low:.2} to {high:.2})", self.median())
    }
}
