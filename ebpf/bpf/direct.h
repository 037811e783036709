/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Reads that go past the page cache. One that its caller waits for is reported at its end, as any
 * other is. Those of AIO and io_uring end in any order and in interrupts. Each is therefore reported
 * at its start, with the waiting for its file since the one before.
 *
 * The loader's own direct reads fill dm-tip's buffer. Their pages are marked as prefetched, apart
 * from the marks of the page cache.
 *
 * Where the loader wants only the waiting, a thread's reads are reported as one until they have waited
 * for SUMMED_NS. So a fast device has few events.
 */
#pragma once

#define SUMMED_NS 2000000

struct async_wait {
	/* The latest start or end of a read. */
	u64 since;
	u64 waited;
	/* The latest reader, and how often it had slept by then. */
	u64 sleeps;
	u32 thread;
};

/* By the address of the open file. */
DEFINE_MAP(async_waits, LRU_HASH, 1024, u64, struct async_wait);

/* The hash must match `Tracer::sum_direct_reads_except`. */
static __always_inline bool is_summed(const struct file_id *id)
{
	return knob(KNOB_SUMMED_DEVICES) >> (id->device * 0x9e3779b1 >> 26) & 1;
}

static __always_inline void report_direct(struct access *access, struct address_space *mapping,
					  const struct direct_read *read, u64 stall)
{
	struct event *event = &access->event;

	if (stall) {
		COUNT(stalls, 1);
		COUNT(stall_ns, stall);
	} else if (read->flags & FLAG_MISSED) {
		stall = UNTIMED_STALL;
	}
	if (is_summed(&event->file)) {
		access->state->direct.unreported += stall;
		stall = access->state->direct.unreported;
		if (stall < SUMMED_NS && access->state->direct.has_reported)
			return;
		access->state->direct.unreported = 0;
		access->state->direct.has_reported = true;
	}
	event->kind = EVENT_DIRECT_READ;
	event->flags = read->flags;
	event->first = read->offset >> 12;
	event->skip = read->offset & 4095;
	event->bytes = read->bytes;
	event->pages = ((u64)event->skip + read->bytes + 4095) >> 12;
	event->stall_ns = stall;
	sign(event, access->state);
	set_sizes(event, mapping);
	emit_named(access, mapping, stall && (event->owner || is_awaited_stall()));
}

/* Returns the waiting for an open file's earlier reads. */
static __always_inline u64 begin_async(u64 file, struct task_struct *task)
{
	struct async_wait now = { .since = bpf_ktime_get_ns(), .sleeps = task->nvcsw, .thread = task->pid };
	struct async_wait *wait = bpf_map_lookup_elem(&async_waits, &file);
	u64 waited;

	if (!wait) {
		bpf_map_update_elem(&async_waits, &file, &now, BPF_NOEXIST);
		return 0;
	}
	waited = wait->waited;
	*wait = now;
	return waited;
}

/* A nameless file, such as `tip doctor` tries the probes on, counts only if it is a root. */
static __always_inline bool is_nameless(struct address_space *mapping, const struct file_id *id)
{
	struct file_id key = { .device = id->device, .inode = id->inode };

	return !mapping->host->i_nlink && !bpf_map_lookup_elem(&roots, &key);
}

static __always_inline int begin_direct(struct file *file, u64 offset, u64 bytes, bool is_async)
{
	struct span span = { 0, offset >> (12 + page_scale), (offset + bytes - 1) >> (12 + page_scale) };
	struct task_struct *task = bpf_get_current_task_btf();
	struct address_space *mapping = file->f_mapping;
	u64 epoch = knob(KNOB_CHECK_EPOCH);
	struct access access = {};
	struct task_state *state;

	if (!bytes || bytes >> 31 || (s64)offset < 0 || !may_be_watched(mapping) || !begin(&access, mapping))
		return 0;
	state = access.state;
	set_file(&span, &access.event.file);
	span.file = ~span.file;
	if (state->own)
		mark_fresh(&span, true);
	if (!is_workload(state) || is_nameless(mapping, &access.event.file))
		return 0;
	COUNT(direct_bytes, bytes);
	if (state->direct_epoch != epoch) {
		state->direct_epoch = epoch;
		state->direct.has_reported = false;
		access.event.kind = EVENT_DIRECT;
		sign(&access.event, state);
		emit(&access.event, sizeof(access.event), false);
	}
	if (recording || offset >= mapping->host->i_size)
		return 0;
	if (!is_summed(&access.event.file))
		take_fresh(&span);
	state->direct.flags = span.prefetched ? FLAG_PREFETCHED : FLAG_MISSED;
	state->direct.offset = offset;
	state->direct.bytes = bytes;
	if (is_async) {
		report_direct(&access, mapping, &state->direct, begin_async((u64)file, task));
		return 0;
	}
	if (state->direct.sleeps != task->nvcsw)
		state->direct.flags |= FLAG_AFTER_PAUSE;
	state->direct.sleeps = task->nvcsw;
	state->direct.file = (u64)file;
	state->direct.began_at = bpf_ktime_get_ns();
	return 0;
}

/* A write ends in the same place, and must not pass for a read whose end was not seen. */
static __always_inline int begin_direct_write(void)
{
	struct task_state *state = bpf_task_storage_get(&tasks, bpf_get_current_task_btf(), 0, 0);

	if (state)
		state->direct.file = 0;
	return 0;
}

static __always_inline int end_async(u64 file, struct task_struct *task)
{
	struct async_wait *wait = bpf_map_lookup_elem(&async_waits, &file);
	u64 now = bpf_ktime_get_ns();

	if (!wait)
		return 0;
	/* A reader that has kept the processor has not waited. */
	if (now > wait->since && (wait->thread != task->pid || wait->sleeps != task->nvcsw))
		wait->waited += now - wait->since;
	wait->since = now;
	return 0;
}

static __always_inline int end_direct(struct kiocb *request)
{
	struct task_struct *task = bpf_get_current_task_btf();
	struct address_space *mapping = request->ki_filp->f_mapping;
	u64 file = (u64)request->ki_filp, stall;
	struct access access = {};
	struct task_state *state;

	if (!may_be_watched(mapping) || request->ki_flags & IOCB_WRITE)
		return 0;
	if (request->ki_complete)
		return end_async(file, task);
	state = access.state = bpf_task_storage_get(&tasks, task, 0, 0);
	if (!state || state->direct.file != file || !identify(mapping, &access.event.file))
		return 0;
	stall = bpf_ktime_get_ns() - state->direct.began_at;
	if (state->direct.flags & FLAG_PREFETCHED && state->direct.sleeps == task->nvcsw)
		stall = 0;
	state->direct.file = state->slept = 0;
	state->direct.sleeps = task->nvcsw;
	report_direct(&access, mapping, &state->direct, stall);
	return 0;
}

SEC("tp_btf/iomap_dio_rw_begin")
int BPF_PROG(on_direct, struct kiocb *request, struct iov_iter *buffers)
{
	if (buffers->data_source)
		return begin_direct_write();
	return begin_direct(request->ki_filp, request->ki_pos, buffers->count, request->ki_complete);
}

SEC("tp_btf/iomap_dio_complete")
int BPF_PROG(on_direct_end, struct kiocb *request)
{
	return end_direct(request);
}

/* For kernels without those tracepoints. iomap's own function has too many arguments to be probed. */
SEC("fentry/rw_verify_area")
int BPF_PROG(before_direct, int writes, struct file *file, void *position, unsigned long bytes)
{
	u64 offset = 0, call;

	if (!(file->f_flags & O_DIRECT))
		return 0;
	if (writes)
		return begin_direct_write();
	call = SYSCALL_NUMBER(call_registers());
	bpf_probe_read_kernel(&offset, sizeof(offset), position);
	return begin_direct(file, offset, bytes, call != SYS_READ && call != SYS_PREAD && !IS_READV(call));
}

SEC("fentry/iomap_dio_complete")
int BPF_PROG(after_direct, struct iomap_dio *transfer)
{
	return end_direct(transfer->iocb);
}
