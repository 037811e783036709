/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Readers that never miss. Most of what a cached read costs is the look at its pages' marks, so a
 * reader that has long found none goes quiet: its small reads count as hits without that look.
 *
 * It is quiet no more once it fetches a page, waits for one, or finds a mark in one of the reads that
 * still take the full path. Until then, a page that someone else has just fetched counts as a hit. The
 * loader allows that only while it follows no guess and owns no page, where a missed use would matter.
 */
#pragma once

/* More plain hits than this first, so that few of the reader's pages can be fresh. */
#define QUIET_AFTER 4096
/* One read in this many takes the full path. More is cheaper, and miscounts more. */
#define QUIET_CHECK 64
/* A longer read takes it too, which costs little beside its copying. */
#define QUIET_PAGES 8

static __always_inline void note_marks(struct task_state *state, bool found)
{
	if (found)
		state->plain_hits = 0;
	else if (++state->plain_hits == 2 * QUIET_AFTER)
		state->plain_hits = QUIET_AFTER;
}

/* Counts a read of pages `first` to `last` if its task is quiet. Returns whether it did. */
static __always_inline bool count_quietly(struct address_space *mapping, u64 first, u64 last,
					  bool has_ended)
{
	struct task_state *state = bpf_task_storage_get(&tasks, bpf_get_current_task_btf(), 0, 0);
	struct span span = { (u64)mapping, first, last };
	struct inode *inode = mapping->host;
	u64 pages = last - first + 1;
	struct touch touch = { .first = first << page_scale, .pages = pages << page_scale };

	if (report_all || descendants_only || !state || state->plain_hits < QUIET_AFTER ||
	    state->plain_hits % QUIET_CHECK == 0 || state->slept || state->owner || knob(KNOB_EXACT) ||
	    state->follow_epoch != knob(KNOB_FOLLOW_EPOCH) || pages - 1 >= QUIET_PAGES ||
	    last >= file_pages(mapping))
		return false;
	/* This is a later batch of a read that has been counted. */
	if (state->mapping == span.mapping && state->last == last && state->index < first)
		return false;
	touch.file.device = device_of(inode, inode->i_sb->s_dev, inode->i_sb->s_magic);
	touch.file.inode = inode->i_ino;
	touch.file.generation = inode->i_generation;
	if (!is_known(state, &touch.file) ||
	    is_sampled(&touch.file, touch.first, touch.pages, state->setting.sample_threshold))
		return false;
	note_marks(state, false);
	is_streaming(state, &span);
	state->touch[state->touches++ % RECALLED] = touch;
	if (has_ended || pages == 1) {
		COUNT(hits, state->likely_hits + pages);
		state->likely_hits = state->mapping = 0;
	} else {
		finish_read(state);
		state->likely_hits = pages;
		state->mapping = span.mapping;
		state->index = first;
		state->last = last;
	}
	return true;
}
