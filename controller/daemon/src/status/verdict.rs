//! Whether tip is worth having, in words.

use super::{Activity, Status, time, user_name};
use crate::text::printable;

/// Less than this share of the waiting, or than this many seconds, is not worth a daemon.
const WORTHWHILE: (f64, f64) = (0.1, 0.05);
const NAMED: usize = 5;

fn leaders(kind: &str, all: &[Activity], gain: fn(&Activity) -> f64) -> Vec<String> {
    let mut all: Vec<_> = all.iter().filter(|one| gain(one) >= 1e-3).collect();
    all.sort_by(|one, other| gain(other).total_cmp(&gain(one)));
    let line = |one: &Activity| {
        let (name, user) = (printable(&one.name), user_name(one.uid));
        format!("{:>9}  {kind} {name} (user {user})", time(Some(gain(one))))
    };
    all.into_iter().take(NAMED).map(line).collect()
}

impl Status {
    /// One sentence on what prefetching has saved, or would have while the daemon issues nothing.
    pub fn verdict(&self) -> String {
        let (avoidable, waited) = (self.savings.avoidable_seconds, self.savings.idle_stall_seconds);
        let gain = self.savings.saved_seconds - self.savings.lost_seconds;
        let [saved, shown, all] =
            [gain.abs(), avoidable, waited].map(|seconds| time(Some(seconds)));
        match self.observe || self.paused {
            false if gain <= -WORTHWHILE.1 => {
                format!("tip has added about {saved} of waiting; `tip explain` says for whom")
            }
            false if gain <= 0.0 => "tip has saved no waiting yet".into(),
            false => format!("tip has saved about {saved} of waiting"),
            true if waited == 0.0 => {
                "No program has waited for a disk, so tip has nothing to save yet".into()
            }
            true if self.savings.unbuffered_stall_seconds > waited / 2.0
                && self.direct_line().is_some() =>
            {
                format!(
                    "tip would need dm-tip's buffer: most of {all} of waiting is for O_DIRECT reads"
                )
            }
            true if avoidable < (WORTHWHILE.0 * waited).max(WORTHWHILE.1) => {
                format!("tip would not help much: it would save about {shown} of {all} of waiting")
            }
            true => format!(
                "tip would help: it would save about {shown} of {all} of waiting ({:.0}%)",
                100.0 * avoidable / waited
            ),
        }
    }

    fn direct_line(&self) -> Option<String> {
        let waited = self.savings.unbuffered_stall_seconds;
        let reader = self.direct_readers.first().filter(|_| waited >= WORTHWHILE.1)?;
        let (name, remedy) = (printable(&reader.name), printable(&reader.remedy));
        Some(format!(
            "{:>9}  of waiting is for direct reads, as by {name}. To have tip help, {remedy}",
            time(Some(waited))
        ))
    }

    /// The same, and who gains.
    pub fn verdict_lines(&self) -> Vec<String> {
        let gain: fn(&Activity) -> f64 = match self.observe || self.paused {
            true => |one| one.avoidable_seconds,
            false => |one| one.saved_seconds,
        };
        [
            vec![self.verdict()],
            leaders("in", &self.programs, gain),
            leaders("on", &self.files, gain),
            self.direct_line().into_iter().collect(),
        ]
        .concat()
    }
}
