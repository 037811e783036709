/* SPDX-License-Identifier: GPL-2.0-only */
/* What the system call in progress says that the page cache's tracepoints do not. */
#pragma once

static __always_inline struct file *file_of(struct task_struct *task, u32 fd)
{
	struct fdtable *table = BPF_CORE_READ(task, files, fdt);
	struct file *file = NULL;

	if (fd < BPF_CORE_READ(table, max_fds))
		bpf_probe_read_kernel(&file, sizeof(file), BPF_CORE_READ(table, fd) + fd);
	return file;
}

static __always_inline struct pt_regs *call_registers(void)
{
	return (void *)bpf_task_pt_regs(bpf_get_current_task_btf());
}

/*
 * The kernel does not report a batch that ends in a folio that it had to wait for. So after a fetch
 * the read may have begun before `index`, and only the call's length tells where.
 */
static __always_inline u64 first_page_of_call(u64 index, u64 last)
{
	struct pt_regs *regs = call_registers();
	u64 args[] = SYSCALL_ARGS(regs), number = SYSCALL_NUMBER(regs);
	u64 pages = ((args[2] - 1) >> (12 + page_scale)) + 1;

	if ((number != SYS_READ && number != SYS_PREAD) || pages > last + 1 || last + 1 - pages > index)
		return index;
	return last + 1 - pages;
}

/* Adds a read's exact bytes to its event. A stride need not be a whole number of pages. */
static __always_inline void find_bytes(struct event *event)
{
	struct pt_regs *regs = call_registers();
	u64 args[] = SYSCALL_ARGS(regs), number = SYSCALL_NUMBER(regs);
	u64 offset = args[3], skip, span = event->pages << 12;

	if (number == SYS_READ) {
		struct file *file = file_of((void *)bpf_get_current_task(), args[0]);

		offset = BPF_CORE_READ(file, f_pos);
	} else if (number != SYS_PREAD) {
		return;
	}
	skip = offset - (event->first << 12);
	if (skip < 4096 << page_scale && skip < span && args[2] < 1 << 30) {
		event->skip = skip;
		event->bytes = args[2] < span - skip ? args[2] : span - skip;
	}
}
