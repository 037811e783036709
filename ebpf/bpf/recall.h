/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The hits that led up to a miss. They often explain it, as a cached index page explains a read of
 * the table. Reporting them only then keeps cached workloads cheap. Small sequential reads that the
 * kernel's readahead or a region's load served are kept here too, joined into one.
 */
#pragma once

/* A run is joined from this length on, may skip this far, and is reported at this length. */
#define RUN_MIN_PAGES 16
#define RUN_GAP_PAGES 8
#define RUN_MAX_PAGES 256

static __always_inline void remember(struct task_state *state, const struct event *event)
{
	struct touch *touch = &state->touch[state->touches++ % RECALLED];

	touch->file = event->file;
	touch->first = event->first;
	touch->pages = event->pages;
	touch->flags = event->flags;
	touch->skip = event->skip;
	touch->bytes = event->bytes;
}

/* Whether the task has missed so lately that its reads' exact bytes are worth finding. */
static __always_inline bool is_cold(const struct task_state *state)
{
	return state->has_missed && state->touches < RECALLED;
}

/* Reports the remembered hits, ahead of `miss`. */
static __always_inline void recall(struct task_state *state, const struct event *miss)
{
	struct scratch *scratch = state->touches ? scratch_at(claim_scratch()) : NULL;

	if (scratch) {
		scratch->event = *miss;
		scratch->event.kind = EVENT_RECALL;
		scratch->event.first = state->touches % RECALLED;
		scratch->event.pages = state->touches < RECALLED ? state->touches : RECALLED;
		bpf_probe_read_kernel(scratch->payload, sizeof(state->touch), state->touch);
		emit(scratch, sizeof(struct event) + sizeof(state->touch), false);
		release_scratch(scratch);
	}
	state->touches = 0;
	state->has_missed = true;
}

/* Notes a read, and returns whether it is a small one that continues a long sequential run. */
static __always_inline bool is_streaming(struct task_state *state, const struct span *span)
{
	bool continues = state->run_mapping == span->mapping &&
			 span->first - state->run_last <= RUN_GAP_PAGES + 1;
	u64 before = continues ? state->run_pages : 0;

	state->run_pages = before + span->last - span->first + 1;
	state->run_mapping = span->mapping;
	state->run_last = span->last;
	return before >= RUN_MIN_PAGES && span->last - span->first < RUN_MIN_PAGES / 2;
}

/* Remembers a streaming read, as part of the one before if that was one too. */
static __always_inline void join(struct task_state *state, const struct event *event)
{
	struct touch *run = &state->touch[(state->touches - 1) % RECALLED];
	u64 offset = event->first - run->first;

	if (!state->touches || !(run->flags & event->flags & (FLAG_MISSED | FLAG_LOADED)) ||
	    offset > RUN_MAX_PAGES + RUN_GAP_PAGES) {
		remember(state, event);
		return;
	}
	run->pages = offset + event->pages;
	if (run->bytes)
		run->bytes = event->bytes ? (offset << 12) + event->skip + event->bytes - run->skip : 0;
	if (run->pages >= RUN_MAX_PAGES)
		recall(state, event);
}
