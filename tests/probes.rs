//! What the probes must agree on with the engine.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use tip_ebpf::{Event, Events, Scope, Top, Tracer, device_id};
use tip_engine::{FileId, Sampling};

use crate::lab::*;

#[test]
fn the_kernel_reports_exactly_the_hits_that_the_engine_samples() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        // The reader goes quiet in the course of these.
        let reads = vec![scattered(&path, 1000); 8].concat();
        plain_totals(lab, &reads);
        let status = path.metadata().unwrap();
        let (device, inode) = (device_id(status.dev()), status.ino());
        let sampling = Sampling { block_shift: 4, threshold: u32::MAX / 8 };
        let tracer =
            Tracer::load(Scope::Paths { roots: &[Top::of(&status)], report_all: false }, sampling)
                .unwrap();
        plain_totals(lab, &reads);

        let mut events = Vec::new();
        assert!(Events::new(&tracer).unwrap().drain(&mut events, 10_000));
        let reported = events.iter().filter_map(|event| match event {
            Event::Read(access) => Some(access.read.extent.first),
            _ => None,
        });
        let pages = reads.iter().map(|read| read.range.unwrap().0 / PAGE);
        let sampled: Vec<_> = pages
            .filter(|page| sampling.includes(FileId { device, inode, generation: 0 }, *page))
            .collect();
        assert!((480..2000).contains(&sampled.len()));
        assert_eq!(reported.collect::<Vec<_>>(), sampled);
    });
}

#[test]
fn a_quiet_readers_use_of_prefetches_is_noticed_soon_and_at_once_if_that_is_asked_for() {
    in_lab(|lab| {
        let path = lab.file("data", 32 * MIB);
        let all = scattered(&path, 600);
        let (hot, prefetched) = all.split_at(100);
        let scope =
            Scope::Paths { roots: &[Top::of(&path.metadata().unwrap())], report_all: false };
        let tracer = Tracer::load(scope, Sampling { block_shift: 4, threshold: 0 }).unwrap();
        let file = File::open(&path).unwrap();
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
        // What the tracing process reads counts as prefetched.
        for read in prefetched {
            file.read_exact_at(&mut [0], read.range.unwrap().0).unwrap();
        }
        let mut reader = lab.reader(&mut Command::new("env"));
        let mut noticed = |exact: bool, reads| {
            tracer.set_exact(exact);
            let before = tracer.counters().prefetch_hit_bytes;
            reader.read(&[&[hot; 50].concat()[..], reads].concat());
            (tracer.counters().prefetch_hit_bytes - before) / PAGE
        };
        assert!((250 - 63..250).contains(&noticed(false, &prefetched[..250])));
        assert_eq!(noticed(true, &prefetched[250..]), 250);
    });
}
