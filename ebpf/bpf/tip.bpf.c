// SPDX-License-Identifier: GPL-2.0-only
/*
 * tip's probes. They count every read of a managed file, and report only the ones that the
 * controller needs: misses, first uses of prefetched pages, reads by processes that have hints,
 * the hits just before a miss, and a spatial sample of the rest.
 */
#include "kernel.h"
#include "abi.h"
#include "output.h"
#include "tasks.h"
#include "files.h"
#include "fresh.h"
#include "call.h"
#include "recall.h"
#include "sample.h"
#include "quiet.h"
#include "hints.h"
#include "metadata.h"

char LICENSE[] SEC("license") = "GPL";

/* Puts the shared types into the BTF, from which the loader's are generated. */
const enum event_kind *use_event_kind;
const enum event_flag *use_event_flag;
const enum knob *use_knob;
const enum following *use_following;
const struct credentials *use_credentials;
const struct touch *use_touch;

static __always_inline void set_pages(struct event *event, const struct span *span)
{
	event->first = span->first << page_scale;
	event->pages = (span->last - span->first + 1) << page_scale;
}

/* A managed file in the hands of the current task. */
struct access {
	struct task_state *state;
	struct event event;
};

static __always_inline bool begin(struct access *access, struct address_space *mapping)
{
	struct file_id *id = &access->event.file;
	struct task_state *state;
	u64 epoch;

	if (!identify(mapping, id))
		return false;
	state = access->state = state_of(bpf_get_current_task_btf());
	if (!state || descendants_only)
		return state != NULL;
	if (is_known(state, id))
		return true;
	epoch = knob(KNOB_CHECK_EPOCH);
	if (!managed_state(mapping->host, id, false))
		return false;
	*known_slot(state, id) = (struct known_file){ *id, epoch };
	return true;
}

static __always_inline void emit_named(struct access *access, struct address_space *mapping,
				       bool urgent)
{
	struct file_id *id = &access->event.file;

	if (!descendants_only)
		announce(mapping->host, id,
			 managed_state(mapping->host, id, access->event.stall_ns != 0));
	emit(&access->event, sizeof(access->event), urgent);
}

static __always_inline u32 at_most_u32(u64 value)
{
	return value > 0xffffffff ? 0xffffffff : value;
}

static __always_inline void set_sizes(struct event *event, struct address_space *mapping)
{
	event->file_pages = file_pages(mapping) << page_scale;
	event->data_pages = at_most_u32((mapping->host->i_blocks + 7) / 8);
	event->cached_pages = at_most_u32(mapping->nrpages << page_scale);
}

/* Like `begin`, but says whether the read counts. Others' reads only end the holding of pages. */
static __always_inline bool begin_read(struct access *access, struct address_space *mapping,
				       struct span *span)
{
	if (!begin(access, mapping))
		return false;
	set_file(span, &access->event.file);
	if (is_workload(access->state))
		return true;
	if (!access->state->own)
		take_fresh(span);
	return false;
}

static __always_inline bool is_looping(const struct task_state *state, const struct file_id *id)
{
	return state->run_pages >= RUN_MIN_PAGES && knob(KNOB_LOOPS) && bpf_map_lookup_elem(&looped, id);
}

enum way { BY_CALL, AFTER_CALL, BY_FAULT };

/* Counts and reports a read of `span`. Returns how many of its pages were not fresh. */
static __always_inline u64 account(struct access *access, struct address_space *mapping,
				   struct span *span, enum way way)
{
	struct task_state *state = access->state;
	struct event *event = &access->event;
	bool same_page = state->run_mapping == span->mapping && state->run_last == span->first;
	bool streaming = is_streaming(state, span), fresh;
	bool followed = state->owner || is_looping(state, &event->file);

	event->stall_ns = take_stall(state, way == AFTER_CALL ? span->last - span->first + 1 : 0);
	/* A mapped page cannot be dropped. */
	span->adopts = way != BY_FAULT && (followed || state->setting.contested);
	span->keeps = way != BY_FAULT && (followed || same_page);
	take_fresh(span);
	event->flags |= (span->order + (span->order ? page_scale : 0)) * FLAG_ORDER;
	if (span->demanded) {
		COUNT(misses, span->demanded);
		event->flags |= FLAG_MISSED;
	}
	if (span->prefetched) {
		COUNT(prefetch_hits, span->prefetched);
		event->flags |= FLAG_PREFETCHED | (span->loaded ? FLAG_LOADED : 0);
	}
	fresh = span->demanded || span->prefetched;
	note_marks(state, fresh || event->stall_ns);
	state->fetched = false;
	event->kind = EVENT_READ;
	set_pages(event, span);
	if (way == BY_CALL && (fresh || is_cold(state) || report_all))
		find_bytes(event);
	streaming = streaming && (!span->prefetched || (span->loaded && !followed)) && !event->stall_ns && !span->adopts &&
		    !(event->flags & FLAG_MAPPED);
	if (report_all || fresh || followed)
		sign(event, state);
	if (report_all || (fresh && !streaming)) {
		recall(state, event);
		set_sizes(event, mapping);
		emit_named(access, mapping, event->stall_ns && (event->owner || is_awaited_stall()));
	} else if (followed) {
		emit(event, sizeof(*event), false);
	} else {
		if (fresh)
			join(state, event);
		else
			remember(state, event);
		event->flags |= FLAG_SAMPLED;
		if (is_sampled(&event->file, event->first, event->pages, state->setting.sample_threshold)) {
			sign(event, state);
			emit_named(access, mapping, false);
		}
	}
	return span->last - span->first + 1 - span->demanded - span->prefetched;
}

SEC("tp_btf/task_prctl_unknown")
int BPF_PROG(on_prctl, int option, unsigned long fd, unsigned long message, unsigned long length)
{
	if (option == HINT_OPTION)
		take_hint(fd, (void *)message, length);
	return 0;
}

/* For kernels without that tracepoint. This slows every system call on the machine. */
SEC("tp_btf/sys_enter")
int BPF_PROG(on_syscall, struct pt_regs *regs, long number)
{
	if (number == hint_syscall) {
		u64 args[] = SYSCALL_ARGS(regs);

		if ((int)args[0] == HINT_OPTION)
			take_hint(args[1], (void *)args[2], args[3]);
	}
	return 0;
}

/* Times stalls here rather than at each read, so that cached reads pay nothing for it. */
SEC("tp_btf/sched_switch")
int BPF_PROG(on_switch, bool preempted, struct task_struct *prev, struct task_struct *next)
{
	struct task_state *state = bpf_task_storage_get(&tasks, prev, 0, 0);

	if (state && (preempted || !begin_metadata_sleep(state, prev))) {
		if (BPF_CORE_READ_BITFIELD(prev, in_iowait))
			begin_io_sleep(state);
		else if (preempted)
			note_preemption(state);
		else
			end_run(state);
	}
	if (BPF_CORE_READ_BITFIELD(next, in_iowait) || metadata_sleepers) {
		state = bpf_task_storage_get(&tasks, next, 0, 0);
		if (state && state->metadata_sleep_at)
			end_metadata_sleep(state, next);
		else if (state && BPF_CORE_READ_BITFIELD(next, in_iowait))
			end_io_sleep(state);
	}
	return 0;
}

/* Fires once the first batch of a read's folios is up to date, and again for each later batch. */
static __always_inline int read_batch(struct address_space *mapping, u64 index, u64 last)
{
	struct span span = { (u64)mapping, index, last };
	struct access access = {};
	struct task_state *state;

	if (last < index || !begin_read(&access, mapping, &span))
		return 0;
	state = access.state;
	if (span.last >= file_pages(mapping))
		span.last = file_pages(mapping) - 1;
	if ((s64)span.last < (s64)index)
		return 0;
	if (state->mapping == span.mapping && state->last == span.last && state->index < index) {
		take_stall(state, 0);
	} else {
		finish_read(state);
		if (state->slept || state->fetched || is_cold(state))
			span.first = first_page_of_call(index, last);
		state->likely_hits = account(&access, mapping, &span, BY_CALL);
		state->mapping = span.mapping;
		state->last = span.last;
		if (span.last == index)
			finish_read(state);
	}
	state->index = index;
	return 0;
}

SEC("tp_btf/mm_filemap_get_pages")
int BPF_PROG(on_read, struct address_space *mapping, unsigned long index, unsigned long last)
{
	if (!may_be_watched(mapping) || count_quietly(mapping, index, last, false))
		return 0;
	return read_batch(mapping, index, last);
}

/* Fires before any I/O. If there is some, the fault is retried once the page has arrived. */
static __always_inline int fault(struct address_space *mapping, u64 index)
{
	struct span span = { (u64)mapping, index, index };
	struct access access = {};
	struct task_state *state;

	if (!begin_read(&access, mapping, &span))
		return 0;
	state = access.state;
	if (state->fault_mapping == span.mapping && state->fault_index == index) {
		u64 hits = account(&access, mapping, &span, BY_FAULT);

		COUNT(hits, hits);
		COUNT(faults, 1);
		state->fault_mapping = 0;
	} else {
		finish_read(state);
		state->fault_mapping = span.mapping;
		state->fault_index = index;
	}
	return 0;
}

/*
 * A read fault maps the cached pages around it, which the program then reads unseen. So they all
 * count as read, but as one hit at most.
 */
static __always_inline int map_around(struct address_space *mapping, u64 first, u64 last)
{
	struct span span = { (u64)mapping, first, last };
	struct access access = {};
	struct task_state *state;

	if (last < first || !begin_read(&access, mapping, &span))
		return 0;
	state = access.state;
	access.event.flags = FLAG_MAPPED;
	if (state->fault_mapping == span.mapping && state->fault_index - first <= last - first) {
		access.event.skip = (state->fault_index - first) << (12 + page_scale);
		access.event.bytes = 4096 << page_scale;
	}
	state->fault_mapping = 0;
	account(&access, mapping, &span, BY_FAULT);
	COUNT(hits, !span.demanded && !span.prefetched);
	COUNT(faults, 1);
	return 0;
}

SEC("tp_btf/mm_filemap_fault")
int BPF_PROG(on_fault, struct address_space *mapping, unsigned long index)
{
	return may_be_watched(mapping) ? fault(mapping, index) : 0;
}

SEC("tp_btf/mm_filemap_map_pages")
int BPF_PROG(on_map, struct address_space *mapping, unsigned long first, unsigned long last)
{
	return may_be_watched(mapping) ? map_around(mapping, first, last) : 0;
}

#include "direct.h"
#include "functions.h"

static __always_inline void span_of(struct span *span, struct folio *folio, const struct file_id *id)
{
	u8 order = folio_order(folio);

	*span = (struct span){ (u64)folio->mapping, folio->index, folio->index + (1ULL << order) - 1 };
	span->order = order;
	set_file(span, id);
}

SEC("tp_btf/mm_filemap_add_to_page_cache")
int BPF_PROG(on_insert, struct folio *folio)
{
	struct address_space *mapping = folio->mapping;
	struct access access = {};
	struct task_state *state;
	struct span span;

	if (!may_be_watched(mapping) || !begin(&access, mapping))
		return 0;
	state = access.state;
	if (!state->own && !is_workload(state))
		return 0;
	state->plain_hits = 0;
	state->fetched = true;
	span_of(&span, folio, &access.event.file);
	COUNT(inserted, span.last - span.first + 1);
	if (report_all && !recording && !state->own) {
		access.event.kind = EVENT_INSERT;
		set_pages(&access.event, &span);
		emit_named(&access, mapping, false);
	}
	/* A page past the end is being written, not read. */
	if (span.first >= file_pages(mapping))
		return 0;
	if (state->mapping == span.mapping && span.first > state->index && span.first <= state->last) {
		/* The read in progress has been counted, and turns out to miss here. */
		u64 pages = (span.last < state->last ? span.last : state->last) - span.first + 1;

		span.first += pages;
		if (pages > state->likely_hits)
			pages = state->likely_hits;
		state->likely_hits -= pages;
		COUNT(misses, pages);
	}
	span.loaded = state->own && is_loading();
	if (span.first <= span.last)
		mark_fresh(&span, state->own);
	return 0;
}

/* A page that was inserted to be written did not come from the disk, and its writer has a use for it. */
SEC("tp_btf/writeback_dirty_folio")
int BPF_PROG(on_dirty, struct folio *folio, struct address_space *mapping)
{
	struct file_id id;
	struct span span;

	if (mapping && may_be_watched(mapping) && identify(mapping, &id)) {
		span_of(&span, folio, &id);
		take_fresh(&span);
	}
	return 0;
}

static __always_inline bool is_own_eviction(void)
{
	struct task_struct *task = bpf_get_current_task_btf();
	struct task_state *state = bpf_task_storage_get(&tasks, task, 0, 0);

	return state && state->own && !(task->flags & PF_MEMALLOC);
}

SEC("tp_btf/mm_filemap_delete_from_page_cache")
int BPF_PROG(on_remove, struct folio *folio)
{
	struct address_space *mapping = folio->mapping;
	struct event event = { .kind = EVENT_REMOVE };
	struct file_state *file;
	struct file_id key = {};
	struct span span;

	if (!may_be_watched(mapping) || !identify(mapping, &event.file))
		return 0;
	span_of(&span, folio, &event.file);
	take_fresh(&span);
	/* The file may have no name left, so one that is not known is taken to be managed. */
	key.device = event.file.device;
	key.inode = event.file.inode;
	file = bpf_map_lookup_elem(&files, &key);
	if (file && file->generation == event.file.generation && !file->managed)
		return 0;
	if (file)
		COUNT(removed, span.last - span.first + 1);
	/* Most of a region is never read, and the loader keeps no record of its pages. */
	if ((report_all && !recording) || (span.prefetched && !span.loaded) ||
	    (span.released && !is_own_eviction())) {
		set_pages(&event, &span);
		emit(&event, sizeof(event), false);
	}
	return 0;
}

SEC("tp_btf/sched_process_exit")
int BPF_PROG(on_exit, struct task_struct *task)
{
	struct task_state *state = bpf_task_storage_get(&tasks, task, 0, 0);
	struct event event = { .kind = EVENT_EXIT };

	if (state)
		finish_read(state);
	if (task->signal->live.counter)
		return 0;
	event.pid = visible_pid((void *)bpf_get_current_task());
	if (!bpf_map_delete_elem(&followed, &event.pid)) {
		set_knob(KNOB_FOLLOW_EPOCH, bpf_ktime_get_ns());
		emit(&event, sizeof(event), true);
	}
	return 0;
}
