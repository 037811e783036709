//! Test files, and lists of reads in the format of a hints file.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// One line of a list.
#[derive(Clone, Debug)]
pub struct Read {
    /// The file.
    pub path: PathBuf,
    /// The offset and length, or `None` for the whole file.
    pub range: Option<(u64, u64)>,
}

impl std::fmt::Display for Read {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}", self.path.display())?;
        self.range.map_or(Ok(()), |(offset, length)| write!(out, "\t{offset}\t{length}"))
    }
}

/// Writes a file of seeded random bytes, and leaves none of it cached.
pub fn write_file(path: &Path, bytes: u64, seed: u64) -> Result<()> {
    let mut file = File::create(path).with_context(|| format!("cannot create {path:?}"))?;
    let (mut random, mut chunk) = (fastrand::Rng::with_seed(seed), vec![0; 1 << 20]);
    for start in (0..bytes).step_by(chunk.len()) {
        let chunk = &mut chunk[..(bytes - start).min(1 << 20) as usize];
        random.fill(chunk);
        file.write_all(chunk)?;
    }
    drop_cache(path)
}

/// Removes a file's pages from the cache.
pub fn drop_cache(path: &Path) -> Result<()> {
    let file = File::open(path)?;
    file.sync_all()?;
    Ok(posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}

/// Every block of a file once, in a seeded random order.
pub fn shuffled(path: &Path, block_bytes: u64, seed: u64) -> Result<impl Iterator<Item = Read>> {
    let mut blocks: Vec<u64> = (0..path.metadata()?.len() / block_bytes).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut blocks);
    let read =
        move |block| Read { path: path.into(), range: Some((block * block_bytes, block_bytes)) };
    Ok(blocks.into_iter().map(read))
}

/// Saves a list.
pub fn save(path: &Path, reads: &[Read]) -> Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    reads.iter().try_for_each(|read| writeln!(out, "{read}"))?;
    Ok(out.flush()?)
}

/// Reads one line of a list.
pub fn parse(line: &str) -> Result<Read> {
    Ok(match line.split('\t').collect::<Vec<_>>()[..] {
        [path] => Read { path: path.into(), range: None },
        [path, offset, length] => {
            Read { path: path.into(), range: Some((offset.parse()?, length.parse()?)) }
        }
        _ => bail!("{line:?} is neither PATH nor PATH, OFFSET and LENGTH with tabs between"),
    })
}

/// Marks the reads of this thread, and of those that it starts, as prefetches for dm-tip.
pub fn tag_as_prefetch() {
    // SAFETY: the call takes only integers.
    unsafe { nix::libc::syscall(nix::libc::SYS_ioprio_set, 1, 0, tip_dm::PREFETCH_PRIORITY) };
}

/// Asks for pages as tip would on dm-tip, and does not wait for them.
pub fn prefetch(file: &File, pages: impl IntoIterator<Item = u64> + Send) {
    let advise = |page: u64| {
        posix_fadvise(file, page as i64 * 4096, 4096, PosixFadviseAdvice::POSIX_FADV_WILLNEED)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            tag_as_prefetch();
            pages.into_iter().for_each(|page| _ = advise(page));
        });
    });
}
