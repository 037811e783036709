//! The reads of the speech recogniser in section 3.5 of Patterson et al. At the end of each frame it
//! consults about 100 ranges of its language model. Most it has read before, and the new ones come in bursts.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::Result;
use tip_hint::Pattern;

const FRAMES: u32 = 600;
const RANGES: usize = 100;
const RANGE_BYTES: u64 = 600;
/// The rounds of arithmetic in a frame's search, which take about a millisecond.
const SEARCH_STEPS: u64 = 400_000;

/// Reads as Sphinx does
#[derive(clap::Args)]
pub struct Options {
    model: PathBuf,
    /// Disclose each frame's ranges before reading them
    #[arg(long)]
    hints: bool,
}

pub fn run(options: &Options) -> Result<u64> {
    let (model, mut random) = (File::open(&options.model)?, fastrand::Rng::with_seed(1));
    let (places, mut known) = (model.metadata()?.len() - RANGE_BYTES, Vec::new());
    let (mut sum, mut range) = (0, [0; RANGE_BYTES as usize]);
    for frame in 0..FRAMES {
        let new = if frame % 10 == 0 { random.usize(5..30) } else { random.usize(..2) };
        known.extend((0..new).map(|_| random.u64(..places)));
        let old = (new..RANGES).map(|_| known[random.usize(..known.len())]);
        let mut offsets: Vec<_> = old.chain(known[known.len() - new..].iter().copied()).collect();
        random.shuffle(&mut offsets);
        if options.hints {
            tip_hint::hint(&model, &Pattern::ranges(offsets.iter().map(|at| (*at, RANGE_BYTES))))?;
        }
        for offset in offsets {
            model.read_exact_at(&mut range, offset)?;
            sum = crate::checksum(sum, &range);
        }
        sum = (0..SEARCH_STEPS)
            .fold(sum, |sum, step| (sum ^ sum >> 29 ^ step).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    }
    Ok(sum)
}
