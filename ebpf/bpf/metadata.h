/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Waits for inodes, folders and the like. A task that asks a managed device for metadata and then
 * sleeps is taken to wait for it. XFS does not mark such a sleep as one for I/O.
 */
#pragma once

/* While there are none, a task that wakes need not be looked up. */
u64 metadata_sleepers;

SEC("tp_btf/block_bio_queue")
int BPF_PROG(on_request, struct bio *bio)
{
	u32 wanted = 1 << bpf_core_enum_value(enum req_flag_bits, __REQ_META), device;
	struct task_state *state;

	if ((bio->bi_opf & (wanted | REQ_OP_MASK)) != wanted)
		return 0;
	device = bio->bi_bdev->bd_dev;
	state = is_watched(device) ? state_of(bpf_get_current_task_btf()) : NULL;
	if (state && is_workload(state) && state->pid)
		state->metadata_device = device;
	return 0;
}

/* Returns whether a task that gives up the processor sleeps for metadata. */
static __always_inline bool begin_metadata_sleep(struct task_state *state, struct task_struct *task)
{
	if (state->metadata_device && task->__state & TASK_UNINTERRUPTIBLE) {
		state->metadata_sleep_at = bpf_ktime_get_ns();
		__sync_fetch_and_add(&metadata_sleepers, 1);
		return true;
	}
	state->metadata_device = 0;
	return false;
}

static __always_inline void end_metadata_sleep(struct task_state *state, struct task_struct *task)
{
	struct event event = { .kind = EVENT_METADATA, .file.device = state->metadata_device };

	event.stall_ns = bpf_ktime_get_ns() - state->metadata_sleep_at;
	state->metadata_sleep_at = state->metadata_device = 0;
	__sync_fetch_and_add(&metadata_sleepers, -1);
	sign_as(&event, state, task);
	emit(&event, sizeof(event), false);
}
