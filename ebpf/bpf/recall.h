/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The hits that led up to a miss. They often explain it, as a cached index page explains a read of
 * the table. Reporting them only then keeps cached workloads cheap.
 */
#pragma once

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
	struct scratch *scratch = state->touches ? only(&scratches) : NULL;

	if (scratch) {
		scratch->event = *miss;
		scratch->event.kind = EVENT_RECALL;
		scratch->event.first = state->touches % RECALLED;
		scratch->event.pages = state->touches < RECALLED ? state->touches : RECALLED;
		bpf_probe_read_kernel(scratch->payload, sizeof(state->touch), state->touch);
		emit(scratch, sizeof(struct event) + sizeof(state->touch), false);
	}
	state->touches = 0;
	state->has_missed = true;
}
