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

    /// Of fewer than four values, these are the extremes.
    fn quartiles(&self) -> (f64, f64) {
        let quarter = self.0.len() / 4;
        (self.0[quarter], self.0[self.0.len() - 1 - quarter])
    }

    /// The median and the quartiles of ratios.
    pub fn ratios(&self) -> String {
        let (low, high) = self.quartiles();
        format!("{:.2}x ({low:.2} to {high:.2})", self.median())
    }

    /// Half of the range between the quartiles.
    fn spread(&self) -> String {
        let (low, high) = self.quartiles();
        format!("±{:.0}%", 50.0 * (high - low) / self.median())
    }

    /// The median and the spread.
    pub fn in_units(&self, unit: &str) -> String {
        format!("{:.1} {unit} {}", self.median(), self.spread())
    }

    /// The median and the spread of a time that may be near zero, or below it.
    pub fn signed_seconds(&self) -> String {
        let (low, high) = self.quartiles();
        format!("{:.2} ±{:.2} s", self.median(), (high - low) / 2.0)
    }

    /// The median time, the spread, and the speed against `plain`.
    pub fn seconds_against(&self, plain: Option<f64>) -> String {
        let median = self.median();
        format!("{} {}{}", seconds(median), self.spread(), gain(median, plain))
    }
}

pub fn seconds(seconds: f64) -> String {
    format!("{seconds:.0$} s", if seconds < 1.0 { 3 } else { 2 })
}

/// How many times faster than `plain` a time is.
pub fn gain(seconds: f64, plain: Option<f64>) -> String {
    plain.map(|plain| format!(" ({:.2}x)", plain / seconds)).unwrap_or_default()
}
