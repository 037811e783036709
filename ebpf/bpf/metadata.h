/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Waits for inodes, folders and the like. A task that asks a managed device for metadata and then
 * sleeps is taken to wait for it. XFS does not mark such a sleep as one for I/O.
 */
#pragma once

/* While there are none, a task that wakes need not be looked up. */
u64 metadata_sleepers;

/* Starts a path with the name that is being looked up, which does not end in NUL. */
static __always_inline void put_name(struct scratch *scratch, struct nameidata *lookup)
{
	const void *name = BPF_CORE_READ(lookup, last.name);
	u64 length = BPF_CORE_READ(lookup, last.hash_len) >> 32;

	barrier_var(length);
	length &= NAME_MAX;
	scratch->payload[length] = 0;
	scratch->event.pages = length + 1;
	bpf_probe_read_kernel(scratch->payload, length, name);
}

/* Says which managed path the current task is looking up or listing, if any. */
static __always_inline void report_path(struct task_state *state)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct nameidata *lookup = BPF_CORE_READ(task, nameidata);
	struct pt_regs *regs = call_registers();
	struct climb walk = { .collect_names = true };
	u64 args[] = SYSCALL_ARGS(regs), bytes;
	struct scratch *scratch;

	if (lookup) {
		walk.dentry = BPF_CORE_READ(lookup, path.dentry);
	} else if (SYSCALL_NUMBER(regs) == SYS_GETDENTS) {
		struct file *folder = file_of(task, args[0]);

		walk.dentry = BPF_CORE_READ(folder, f_path.dentry);
	}
	if (!walk.dentry)
		return;
	walk.slot = claim_scratch();
	scratch = scratch_at(walk.slot);
	if (!scratch)
		return;
	scratch->event = (struct event){ .kind = EVENT_PATH_WAIT, .flags = lookup ? 0 : FLAG_LISTING };
	sign(&scratch->event, state);
	if (lookup)
		put_name(scratch, lookup);
	bpf_loop(MAX_DEPTH, climb, &walk, 0);
	bytes = scratch->event.pages;
	if (walk.found && bytes <= PATH_MAX)
		emit(scratch, sizeof(struct event) + bytes, is_awaited_stall());
	release_scratch(scratch);
}

SEC("tp_btf/block_bio_queue")
int BPF_PROG(on_request, struct bio *bio)
{
	u32 wanted = 1 << bpf_core_enum_value(enum req_flag_bits, __REQ_META), device;
	struct task_state *state;

	if ((bio->bi_opf & (wanted | REQ_OP_MASK)) != wanted)
		return 0;
	device = bio->bi_bdev->bd_dev;
	state = is_watched(device) ? state_of(bpf_get_current_task_btf()) : NULL;
	if (!state || !is_workload(state) || !state->pid)
		return 0;
	if (!state->metadata_device)
		report_path(state);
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
