//! Reads one plane of a volume that is too large to load, as the paper's XDataSlice does.
//!
//! `slice FILE yz|xz|xy POSITION [ROW_PADDING]`
//!
//! The volume is 512 x 512 x 512 floats, in 8 KiB blocks of 16 x 16 x 8 points. Blocks that differ
//! only in Z form a row, rows follow in Y and then in X, and each row may be followed by
//! `ROW_PADDING` unused blocks. The program prints a checksum of the blocks that the plane cuts.

use std::error::Error;
use std::fs::File;
use std::os::unix::fs::FileExt;

use tip_hint::Pattern;

const BLOCK_BYTES: u64 = 8192;

/// Blocks along an axis, and the bytes from one to the next.
#[derive(Clone, Copy)]
struct Axis {
    blocks: u64,
    step: u64,
}

fn main() -> Result<(), Box<dyn Error>> {
    let usage = "usage: slice FILE yz|xz|xy POSITION [ROW_PADDING], with POSITION below 512";
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [path, plane, position, rest @ ..] = &args[..] else { return Err(usage.into()) };
    let position = position.parse().ok().filter(|position: &u64| *position < 512).ok_or(usage)?;
    let padding: u16 = rest.first().map_or(Ok(0), |blocks| blocks.parse())?;

    let z = Axis { blocks: 64, step: BLOCK_BYTES };
    let y = Axis { blocks: 32, step: (z.blocks + u64::from(padding)) * z.step };
    let x = Axis { blocks: 32, step: y.blocks * y.step };
    let (fixed, outer, inner) = match plane.as_str() {
        "yz" => (x, y, z),
        "xz" => (y, x, z),
        "xy" => (z, x, y),
        _ => return Err(usage.into()),
    };
    let start = position * fixed.blocks / 512 * fixed.step;

    let volume = File::open(path)?;
    let reads = Pattern::range(start, BLOCK_BYTES)
        .strided(inner.step as i64, inner.blocks)
        .strided(outer.step as i64, outer.blocks);
    tip_hint::hint(&volume, &reads)?;

    let mut block = [0; BLOCK_BYTES as usize];
    let mut checksum = 0u32;
    for i in 0..outer.blocks {
        for j in 0..inner.blocks {
            volume.read_exact_at(&mut block, start + i * outer.step + j * inner.step)?;
            let points = block.as_chunks().0.iter().map(|point| u32::from_le_bytes(*point));
            checksum = points.fold(checksum.rotate_left(1), u32::wrapping_add);
        }
    }
    println!("{checksum:08x}");
    Ok(())
}
