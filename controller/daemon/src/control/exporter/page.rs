//! A page of metrics in Prometheus's text format.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder, proto};

/// Values by their label, or one value with an empty label. Those not measured yet are left out.
type Series<'a> = Vec<(&'a str, Option<f64>)>;

/// Metrics whose names get the prefix `tip_`. Adding an invalid name, or one twice, panics.
#[derive(Default)]
pub struct Page(Registry);

impl Page {
    /// An empty `label` means none.
    pub fn add(&self, name: &str, help: &str, label: &str, series: Series) {
        let labels = usize::from(!label.is_empty());
        let series = series.into_iter().map(|(key, value)| ([key][..labels].to_vec(), value));
        self.add_labelled(name, help, &[label][..labels], series);
    }

    /// A name that ends in `_total` is a counter.
    pub fn add_labelled<'a>(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        series: impl Iterator<Item = (Vec<&'a str>, Option<f64>)>,
    ) {
        let options = Opts::new(name, help).namespace("tip");
        let series = series.filter_map(|(keys, value)| Some((keys, value?)));
        let added = if name.ends_with("_total") {
            CounterVec::new(options, labels).and_then(|all| {
                series.for_each(|(keys, value)| all.with_label_values(&keys).inc_by(value));
                self.0.register(Box::new(all))
            })
        } else {
            GaugeVec::new(options, labels).and_then(|all| {
                series.for_each(|(keys, value)| all.with_label_values(&keys).set(value));
                self.0.register(Box::new(all))
            })
        };
        added.expect("the names are valid and distinct");
    }

    /// One value, if it is known.
    pub fn value(&self, name: &str, help: &str, value: Option<f64>) {
        self.add(name, help, "", vec![("", value)]);
    }

    /// One whole number.
    pub fn count(&self, name: &str, help: &str, count: u64) {
        self.value(name, help, Some(count as f64));
    }

    /// Whole numbers by a label.
    pub fn counts(&self, name: &str, help: &str, label: &str, counts: &[(&str, u64)]) {
        self.add(
            name,
            help,
            label,
            counts.iter().map(|(key, n)| (*key, Some(*n as f64))).collect(),
        );
    }

    /// The page as Prometheus reads it.
    pub fn into_text(self) -> String {
        self.text_with([])
    }

    pub(crate) fn text_with(self, more: impl IntoIterator<Item = proto::MetricFamily>) -> String {
        let families: Vec<_> = self.0.gather().into_iter().chain(more).collect();
        TextEncoder::new().encode_to_string(&families).expect("a string can be written to")
    }
}
