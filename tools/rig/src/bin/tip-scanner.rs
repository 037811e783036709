//! A program that knows nothing of tip, and reads a file from front to back.

use std::fs::File;
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use io_uring::{IoUring, opcode, types};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, mmap_anonymous};
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::{ForkResult, fork};

#[derive(Clone, Copy, ValueEnum)]
enum Way {
    Read,
    IoUring,
    Sendfile,
    Mmap,
    MmapSequential,
    MmapRandom,
    MmapWillneed,
}

/// Prints a checksum that does not depend on which reader took which chunk.
#[derive(Parser)]
struct Options {
    file: PathBuf,
    #[arg(long, default_value = "read")]
    way: Way,
    /// The KiB of one read
    #[arg(long, default_value = "8")]
    block: u64,
    /// The KiB that are skipped after each
    #[arg(long, default_value = "0")]
    gap: u64,
    /// How many processes share the scan. Each takes the next chunk when it is free
    #[arg(long, default_value = "1")]
    readers: u32,
    /// The reads in a chunk
    #[arg(long, default_value = "16")]
    chunk: u64,
    /// Stop after this many MiB
    #[arg(long)]
    length: Option<u64>,
}

#[repr(C)]
struct Shared {
    next_chunk: AtomicU64,
    checksum: AtomicU64,
}

/// Fills a buffer from an offset.
type Reader = Box<dyn FnMut(&mut [u8], u64) -> Result<()>>;

fn mapped(file: &File, size: u64, advice: MmapAdvise) -> Result<Reader> {
    let size = NonZero::new(size as usize).context("the file is empty")?;
    // SAFETY: the mapping is new and is never removed, and the tests do not shorten the file.
    let all = unsafe {
        let map = mmap(None, size, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, file, 0)?;
        madvise(map, size.get(), advice)?;
        std::slice::from_raw_parts(map.cast::<u8>().as_ptr(), size.get())
    };
    // `copy_from_slice` may go backward.
    Ok(Box::new(move |buffer, at| {
        let pages = buffer.chunks_mut(4096).zip(all[at as usize..].chunks(4096));
        pages.for_each(|(to, from)| to.copy_from_slice(&from[..to.len()]));
        Ok(())
    }))
}

fn by_ring(file: File) -> Result<Reader> {
    let mut ring = IoUring::new(1)?;
    Ok(Box::new(move |buffer, at| {
        let read = opcode::Read::new(
            types::Fd(file.as_raw_fd()),
            buffer.as_mut_ptr(),
            buffer.len() as u32,
        );
        // SAFETY: the file and the buffer outlive the request, which is waited for.
        unsafe { ring.submission().push(&read.offset(at).build()) }?;
        ring.submit_and_wait(1)?;
        let length = ring.completion().next().context("the read did not end")?.result();
        ensure!(length == buffer.len() as i32, "the read gave {length}");
        Ok(())
    }))
}

fn by_sendfile(file: File) -> Result<Reader> {
    let (mut from, to) = std::io::pipe()?;
    Ok(Box::new(move |buffer, at| {
        let length =
            nix::sys::sendfile::sendfile(&to, &file, Some(&mut (at as i64)), buffer.len())?;
        ensure!(length == buffer.len(), "it sent {length} bytes; give a smaller --block");
        Ok(std::io::Read::read_exact(&mut from, buffer)?)
    }))
}

fn scan(options: &Options, shared: &Shared) -> Result<()> {
    let file = File::open(&options.file)?;
    let size = file.metadata()?.len().min(options.length.map_or(u64::MAX, |mib| mib << 20));
    let mut read = match options.way {
        Way::Read => Box::new(move |buffer: &mut [u8], at| Ok(file.read_exact_at(buffer, at)?)),
        Way::IoUring => by_ring(file)?,
        Way::Sendfile => by_sendfile(file)?,
        Way::Mmap => mapped(&file, size, MmapAdvise::MADV_NORMAL)?,
        Way::MmapSequential => mapped(&file, size, MmapAdvise::MADV_SEQUENTIAL)?,
        Way::MmapRandom => mapped(&file, size, MmapAdvise::MADV_RANDOM)?,
        Way::MmapWillneed => mapped(&file, size, MmapAdvise::MADV_WILLNEED)?,
    };
    let (mut buffer, step) =
        (vec![0; options.block as usize * 1024], (options.block + options.gap) * 1024);
    loop {
        let first = shared.next_chunk.fetch_add(1, Ordering::Relaxed) * options.chunk;
        for at in (first..first + options.chunk).map(|number| number * step) {
            if at + buffer.len() as u64 > size {
                return Ok(());
            }
            read(&mut buffer, at)?;
            let words = buffer.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
            shared.checksum.fetch_add(words.fold(0, u64::wrapping_add), Ordering::Relaxed);
        }
    }
}

fn main() -> Result<()> {
    let (options, access) = (Options::parse(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
    let size = NonZero::new(size_of::<Shared>()).context("it has fields")?;
    // SAFETY: the mapping is new, aligned and never removed, and zeros are valid atomics.
    let shared = unsafe {
        mmap_anonymous(None, size, access, MapFlags::MAP_SHARED)?.cast::<Shared>().as_ref()
    };
    for _ in 1..options.readers {
        // SAFETY: this process has one thread.
        if let ForkResult::Child = unsafe { fork() }? {
            return scan(&options, shared);
        }
    }
    scan(&options, shared)?;
    for _ in 1..options.readers {
        ensure!(matches!(wait()?, WaitStatus::Exited(_, 0)), "a reader failed");
    }
    println!("{:016x}", shared.checksum.load(Ordering::Relaxed));
    Ok(())
}
