//! The `tip-rig` program. It is a process of its own, since a process that waits for its own FUSE
//! server cannot be killed.

use std::sync::mpsc;
use std::sync::{Arc, Mutex};

use anyhow::{Result, anyhow, bail};
use bytesize::ByteSize;
use clap::ValueEnum;
use nix::sys::signal::{SigSet, Signal};

use crate::array::{Array, MAX_DISKS, Media};
use crate::volume::{FileSystem, Volume};

/// Mounts an emulated disk array and prints its folder. Needs root.
///
/// It reads commands from standard input: `disks COUNT MEDIA`, `slowdown TIMES`, `cold`, `readahead KB` and
/// `traffic`. At the end of the input, or on Ctrl-C, it removes the array with its files.
#[derive(clap::Parser)]
pub struct Options {
    /// The number of disks, from 1 to 16
    #[arg(long, default_value = "8", value_parser = disk_count)]
    disks: usize,
    /// What the disks are like
    #[arg(long, default_value = "hdd")]
    media: Media,
    /// The size of the volume. Only what is written takes memory
    #[arg(long, default_value = "8GiB")]
    size: ByteSize,
    /// The file system
    #[arg(long, default_value = "ext4")]
    file_system: FileSystem,
}

fn disk_count(text: &str) -> Result<usize> {
    let count = text.parse().ok().filter(|count| (1..=MAX_DISKS).contains(count));
    count.ok_or_else(|| anyhow!("an array has 1 to {MAX_DISKS} disks"))
}

/// Runs until told to stop.
pub fn serve(options: &Options) -> Result<()> {
    let stop: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    stop.thread_block()?;
    let array = Arc::new(Mutex::new(Array::new(1, Media::Instant)));
    let volume = Volume::create(options.size.as_u64(), options.file_system, Arc::clone(&array))?;
    *array.lock().expect("no holder panics") = Array::new(options.disks, options.media);
    println!("{}", volume.path().display());

    let (commands, queue) = mpsc::sync_channel(0);
    let on_signal = commands.clone();
    std::thread::spawn(move || stop.wait().map(|_| on_signal.send(None)));
    std::thread::spawn(move || {
        let lines = std::io::stdin().lines().map_while(Result::ok);
        lines.map(Some).chain([None]).try_for_each(|line| commands.send(line))
    });
    while let Ok(Some(line)) = queue.recv() {
        match obey(&line, &volume, &array) {
            Ok(answer) => println!("ok {answer}"),
            Err(error) => println!("error {error:#}"),
        }
    }
    *array.lock().expect("no holder panics") = Array::new(1, Media::Instant);
    Ok(())
}

fn obey(line: &str, volume: &Volume, array: &Mutex<Array>) -> Result<String> {
    let array = || array.lock().expect("no holder panics");
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["disks", count, media] => {
            let media = Media::from_str(media, true).map_err(|error| anyhow!(error))?;
            *array() = Array::new(disk_count(count)?, media);
        }
        ["slowdown", times] => array().slowdown = times.parse::<u8>()?.into(),
        ["cold"] => volume.remount()?,
        ["readahead", kilobytes] => volume.set_readahead(kilobytes.parse()?)?,
        ["traffic"] => {
            let traffic = std::mem::take(&mut array().traffic);
            return Ok(format!("{} {}", traffic.reads, traffic.bytes));
        }
        _ => bail!(
            "the commands are: disks COUNT MEDIA, slowdown TIMES, cold, readahead KB, traffic"
        ),
    }
    Ok(String::new())
}
