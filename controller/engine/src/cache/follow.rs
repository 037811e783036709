//! Keeps a stream in step with a reader that may skip, reorder, repeat or abandon its hints.

use tip_types::{FileId, Read};

use super::Cache;
use crate::admission::{Baselines, Waste, spell_seconds};
use crate::device::Devices;
use crate::event::StreamId;
use crate::params::follow::{MAX_BLAME, NEAR_ENTRIES, SEARCH_INTERVAL};
use crate::params::stall_check::ACTIVE_FOR;
use crate::stream::{Entry, Stream};

/// Moves a stream on by one read of its process. Returns whether the stream had hinted it.
pub(crate) fn follow(cache: &mut Cache, id: StreamId, read: &Read) -> bool {
    let stream = &mut cache.streams[id];
    let (mut extent, start) = (read.extent, (read.extent.file, read.extent.first));
    let previous = stream.progress.last_page.replace((extent.file, extent.end() - 1));
    if previous == Some(start) {
        // Small or unaligned reads touch a page several times. That is one access.
        (extent.first, extent.pages) = (extent.first + 1, extent.pages - 1);
        if extent.pages == 0 {
            return stream.progress.last_hinted;
        }
    }
    let released = stream.in_use.len();
    let mut hinted = false;
    for (key, mask) in cache.blocks.split(extent) {
        let Some(slot) = cache.blocks.find(key) else { continue };
        let stream = &mut cache.streams[id];
        if stream.match_block(&mut cache.blocks, slot, mask) {
            hinted = true;
            cache.blocks[slot].pins += 1;
            stream.in_use.push(slot);
            catch_up(cache, id);
        }
    }
    let stream = &mut cache.streams[id];
    stream.progress.last_hinted = hinted;
    if hinted {
        (stream.progress.strays, stream.progress.stray_misses) = (0, 0);
        stream.accesses.add(cache.now, extent.pages as f64);
        stream.posthint.iter_mut().for_each(|posthint| posthint.access(cache.now, extent));
        stream.active_at = cache.now;
        release(cache, id, released);
    } else {
        stray(cache, id, read, previous);
    }
    hinted
}

/// Unpins the oldest `count` blocks that the reader was using.
pub(crate) fn release(cache: &mut Cache, id: StreamId, count: usize) {
    let mut in_use = std::mem::take(&mut cache.streams[id].in_use);
    in_use.drain(..count).for_each(|slot| cache.unpin(slot));
    cache.streams[id].in_use = in_use;
}

/// Drops the entries that the reader has read or left behind.
fn catch_up(cache: &mut Cache, id: StreamId) {
    let passed = cache.streams[id].progress.passed();
    let mut blame = MAX_BLAME;
    loop {
        let stream = &mut cache.streams[id];
        if !stream.window.front().is_some_and(|entry| entry.mask == 0 || stream.head < passed) {
            break;
        }
        let Some(skipped) = stream.pop(&mut cache.blocks) else { continue };
        if !skipped.seen && blame > 0 && stream.head > stream.progress.joined_at {
            blame -= 1;
            stream.confidence.judge(false);
        }
        if cache.blocks[skipped.slot].claims.is_empty() {
            cache.count_waste(skipped.slot, skipped.mask, Waste::Skipped);
        }
        cache.settle(skipped.slot);
    }
    // One huge read, or a burst of them, can use up the window between two plans.
    if cache.streams[id].window.len() < NEAR_ENTRIES as usize {
        cache.expand(id, 2 * NEAR_ENTRIES as usize);
    }
}

/// Looks for a reader that has left the window among the hints beyond it.
fn stray(cache: &mut Cache, id: StreamId, read: &Read, previous: Option<(FileId, u64)>) {
    let stream = &mut cache.streams[id];
    let progress = &mut stream.progress;
    progress.strays = progress.strays.saturating_add(1);
    progress.stray_misses = progress.stray_misses.saturating_add(read.missed.into());
    // Cached reads come fast and lose nothing, so only misses get the frequent searches.
    let due = |reads: u32| reads.is_power_of_two() || reads.is_multiple_of(SEARCH_INTERVAL);
    let due =
        if read.missed { due(progress.stray_misses) } else { progress.strays.is_power_of_two() };
    let Some(previous) = previous.filter(|_| due && progress.strays >= 2) else { return };
    let here = (read.extent.file, read.extent.first);
    let Some(place) = stream.backlog.search(previous, here) else { return };
    stream.backlog.skip_to(place);
    (progress.strays, progress.stray_misses) = (0, 0);
    (0..MAX_BLAME).for_each(|_| stream.confidence.judge(false));
    empty_window(cache, id);
    cache.expand(id, 2 * NEAR_ENTRIES as usize);
    cache.streams[id].progress.last_page = None;
    follow(cache, id, read);
}

/// Takes it that none of a stream's prefetches has been made.
pub(crate) fn fetch_again(cache: &mut Cache, id: StreamId) {
    for index in 0..cache.streams[id].window.len() {
        let (stream, Entry { slot, mask, .. }) =
            (&cache.streams[id], cache.streams[id].window[index]);
        let number = stream.head + index as u64;
        if mask != 0 && cache.take_unread(slot, mask) > 0 {
            cache.blocks.set_resident(slot, cache.blocks[slot].resident() & !mask);
            cache.streams[id].want_again(cache.blocks[slot].key.file.device, number);
            cache.settle(slot);
        }
    }
}

pub(crate) fn empty_window(cache: &mut Cache, id: StreamId) {
    while !cache.streams[id].window.is_empty() {
        drop_first_entry(cache, id);
    }
}

fn drop_first_entry(cache: &mut Cache, id: StreamId) {
    if let Some(entry) = cache.streams[id].pop(&mut cache.blocks) {
        cache.settle(entry.slot);
    }
}

/// Takes it that the next `bytes` of a stream have been read, for when reads cannot be traced.
/// The count may include other reads, so it never passes a hint that is still to be fetched,
/// unless the kernel is fetching it.
pub(crate) fn advance(cache: &mut Cache, id: StreamId, bytes: u64) {
    cache.streams[id].active_at = cache.now;
    let mut bytes = bytes.saturating_add(cache.streams[id].progress.unplaced_bytes);
    loop {
        cache.expand(id, 1);
        let stream = &cache.streams[id];
        let Some(&entry) = stream.window.front() else { break };
        let wanted = stream.lanes.iter().any(|lane| lane.wanted.front() == Some(&stream.head));
        let Some(rest) = bytes.checked_sub(entry.bytes.into()).filter(|_| !wanted || stream.defers)
        else {
            break;
        };
        bytes = rest;
        if entry.mask != 0 {
            cache.count_use(entry.slot, entry.mask, true, false);
        }
        drop_first_entry(cache, id);
    }
    cache.streams[id].progress.unplaced_bytes = bytes;
}

/// Sets each guess's depth from what has been learned since the last plan.
pub(crate) fn review_guesses(cache: &mut Cache) {
    cache.backoffs.age(cache.now);
    for (_, stream) in &mut cache.streams.0 {
        let allowed = stream.stall_check.allows_prefetching();
        stream.confidence.review(allowed.then(|| cache.backoffs.level(stream.backoff)));
    }
}

/// Has the guesses among `streams` judged by a read's wait.
pub(crate) fn check_stalls(
    cache: &mut Cache,
    devices: &Devices,
    baselines: &mut Baselines,
    streams: &[StreamId],
    read: &Read,
) {
    if !(read.missed || read.prefetched) || read.stall == Read::UNTIMED {
        return;
    }
    let is_followed = |stream: &Stream| {
        stream.confidence.is_guess()
            && stream.progress.has_matched
            && cache.now - stream.active_at < ACTIVE_FOR
    };
    let alone = streams.iter().filter(|id| is_followed(&cache.streams[**id])).count() <= 1;
    for id in streams {
        let stream = &mut cache.streams[*id];
        if stream.confidence.is_guess() {
            let drained = stream.place() >= stream.fetched_until;
            let length = spell_seconds(devices.get(read.extent.file.device).disk.get());
            if stream.stall_check.note(read, [drained, alone], length, baselines) {
                cache.backoffs.update(stream.backoff, |backoff| backoff.lost(cache.now));
            }
        }
    }
    if !read.prefetched {
        baselines.note_miss(read);
    }
}
