//! The programs that the benchmarks run.

mod share;
mod sphinx;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// A tile is a square of 32-bit numbers, and takes 9 KiB.
const SIDE: usize = 48;
const BLOCK_BYTES: u64 = 8192;

#[derive(Parser)]
enum Workload {
    /// Multiplies two matrices of tiles, with three tiles in memory
    Multiply {
        a: PathBuf,
        b: PathBuf,
        rows: u64,
        inner: u64,
        columns: u64,
    },
    /// Reads blocks, each of which decides where the next one is
    Chase {
        file: PathBuf,
        steps: u64,
    },
    /// Reads lists of blocks. The blocks of each list decide what the next one is
    Lists {
        file: PathBuf,
        lists: u64,
        length: u64,
    },
    Share(share::Options),
    Sphinx(sphinx::Options),
    /// Brings a file into the cache as fast as its disks allow
    Stream {
        file: PathBuf,
    },
}

fn checksum(sum: u64, bytes: &[u8]) -> u64 {
    let words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    words.fold(sum.rotate_left(1), u64::wrapping_add)
}

fn tile(file: &File, number: u64) -> Result<Vec<u32>> {
    let mut bytes = [0; 4 * SIDE * SIDE];
    let offset = number * bytes.len() as u64;
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect())
}

fn multiply(a: &File, b: &File, rows: u64, inner: u64, columns: u64) -> Result<u64> {
    let mut sum = 0u64;
    for (i, j) in (0..rows).flat_map(|i| (0..columns).map(move |j| (i, j))) {
        let mut product = [0u32; SIDE * SIDE];
        for k in 0..inner {
            let (left, right) = (tile(a, i * inner + k)?, tile(b, k * columns + j)?);
            for (out, factors) in product.chunks_exact_mut(SIDE).zip(left.chunks_exact(SIDE)) {
                for (factor, line) in factors.iter().zip(right.chunks_exact(SIDE)) {
                    for (out, other) in out.iter_mut().zip(line) {
                        *out = out.wrapping_add(factor.wrapping_mul(*other));
                    }
                }
            }
        }
        sum = product.iter().fold(sum, |sum, number| sum.rotate_left(1) ^ u64::from(*number));
    }
    Ok(sum)
}

fn chase(file: &File, steps: u64) -> Result<u64> {
    let (blocks, mut block) = (file.metadata()?.len() / BLOCK_BYTES, [0; BLOCK_BYTES as usize]);
    (0..steps).try_fold(0, |sum, _| {
        file.read_exact_at(&mut block, sum % blocks * BLOCK_BYTES)?;
        Ok(checksum(sum, &block))
    })
}

fn read_lists(file: &File, lists: u64, length: u64) -> Result<u64> {
    let (blocks, mut block) = (file.metadata()?.len() / BLOCK_BYTES, [0; BLOCK_BYTES as usize]);
    (0..lists).try_fold(0, |mut sum, _| {
        let mut random = fastrand::Rng::with_seed(sum);
        for _ in 0..length {
            file.read_exact_at(&mut block, random.u64(..blocks) * BLOCK_BYTES)?;
            sum = checksum(sum, &block);
        }
        Ok(sum)
    })
}

fn stream(file: &File) -> Result<u64> {
    // The kernel cuts a longer request to its readahead.
    const REQUEST: u64 = 128 << 10;
    const AHEAD: u64 = 16 << 20;
    let size = file.metadata()?.len();
    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?;
    for offset in (0..size + AHEAD).step_by(REQUEST as usize) {
        posix_fadvise(
            file,
            offset as i64,
            REQUEST as i64,
            PosixFadviseAdvice::POSIX_FADV_WILLNEED,
        )?;
        offset.checked_sub(AHEAD).map(|behind| file.read_at(&mut [0], behind)).transpose()?;
    }
    Ok(size)
}

fn main() -> Result<()> {
    let sum = match Workload::parse() {
        Workload::Multiply { a, b, rows, inner, columns } => {
            multiply(&File::open(a)?, &File::open(b)?, rows, inner, columns)
        }
        Workload::Chase { file, steps } => chase(&File::open(file)?, steps),
        Workload::Lists { file, lists, length } => read_lists(&File::open(file)?, lists, length),
        Workload::Share(options) => share::run(options),
        Workload::Sphinx(options) => sphinx::run(&options),
        Workload::Stream { file } => stream(&File::open(file)?),
    };
    println!("{:016x}", sum?);
    Ok(())
}
