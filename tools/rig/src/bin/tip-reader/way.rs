//! The ways in which a program can read a file.

use std::fs::File;
use std::io::IoSliceMut;
use std::io::{Read, Seek, SeekFrom};
use std::num::NonZero;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use io_uring::{IoUring, opcode, types};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Way {
    Pread,
    Read,
    Preadv,
    IoUring,
    Sendfile,
    Mmap,
    /// With O_DIRECT, for aligned reads
    Direct,
}

fn by_ring(file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
    let mut ring = IoUring::new(1)?;
    let request =
        opcode::Read::new(types::Fd(file.as_raw_fd()), buffer.as_mut_ptr(), buffer.len() as u32);
    // SAFETY: the file and the buffer outlive the request, which is waited for.
    unsafe { ring.submission().push(&request.offset(offset).build()) }?;
    ring.submit_and_wait(1)?;
    let result = ring.completion().next().context("the read did not end")?.result();
    Ok(usize::try_from(result).map_err(|_| std::io::Error::from_raw_os_error(-result))?)
}

fn by_mapping(file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
    let Some(size) = NonZero::new(file.metadata()?.len() as usize) else { return Ok(0) };
    // SAFETY: the mapping is new, is read within its length, and the tests do not shorten the file.
    unsafe {
        let map = mmap(None, size, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, file, 0)?;
        madvise(map, size.get(), MmapAdvise::MADV_RANDOM)?;
        let all = std::slice::from_raw_parts(map.cast::<u8>().as_ptr(), size.get());
        let length = all.get(offset as usize..).unwrap_or_default().read(buffer)?;
        munmap(map, size.get())?;
        Ok(length)
    }
}

impl Way {
    pub fn read(self, mut file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
        Ok(match self {
            Self::Pread => file.read_at(buffer, offset)?,
            Self::Read => file.seek(SeekFrom::Start(offset)).and_then(|_| file.read(buffer))?,
            Self::Preadv => {
                let (front, back) = buffer.split_at_mut(buffer.len() / 2);
                nix::sys::uio::preadv(
                    file,
                    &mut [IoSliceMut::new(front), IoSliceMut::new(back)],
                    offset as i64,
                )?
            }
            Self::IoUring => by_ring(file, buffer, offset)?,
            Self::Sendfile => {
                let sink = File::from(memfd_create("sink", MFdFlags::empty())?);
                nix::sys::sendfile::sendfile(
                    &sink,
                    file,
                    Some(&mut (offset as i64)),
                    buffer.len(),
                )?;
                sink.read_at(buffer, 0)?
            }
            Self::Direct => {
                fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT))?;
                let mut aligned = tip_rig::direct::buffer(buffer.len())?;
                let length = file.read_at(&mut aligned, offset)?;
                (&aligned[..length]).read(buffer)?
            }
            Self::Mmap => by_mapping(file, buffer, offset)?,
        })
    }
}
