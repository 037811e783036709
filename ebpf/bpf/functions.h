/* SPDX-License-Identifier: GPL-2.0-only */
/* Probes on the kernel's functions, for kernels that lack the tracepoints, such as 6.1. */
#pragma once

static __always_inline int read_has_ended(struct address_space *mapping, u64 end, long bytes)
{
	u64 start = end - bytes, hits;
	u32 shift = 12 + page_scale;
	struct span span = { (u64)mapping, start >> shift, (end - 1) >> shift };
	struct access access = {};

	if (bytes <= 0 || !may_be_watched(mapping) || count_quietly(mapping, span.first, span.last, true) ||
	    !begin_read(&access, mapping, &span))
		return 0;
	access.event.skip = start - (span.first << shift);
	access.event.bytes = bytes;
	hits = account(&access, mapping, &span, AFTER_CALL);
	COUNT(hits, hits);
	return 0;
}

/* `total` includes the `earlier` bytes that the call had read directly. */
SEC("fexit/filemap_read")
int BPF_PROG(after_read, struct kiocb *request, struct iov_iter *buffers, long earlier, long total)
{
	return read_has_ended(request->ki_filp->f_mapping, request->ki_pos, total - earlier);
}

/* From Linux 6.5, sendfile, splice and copy_file_range come here and not through filemap_read. */
SEC("fexit/filemap_splice_read")
int BPF_PROG(after_splice, struct file *file, void *position, void *pipe, unsigned long wanted,
	     unsigned int flags, long bytes)
{
	u64 end = 0;

	bpf_probe_read_kernel(&end, sizeof(end), position);
	return read_has_ended(file->f_mapping, end, bytes);
}

SEC("fentry/filemap_fault")
int BPF_PROG(before_fault, struct vm_fault *vmf)
{
	struct address_space *mapping = vmf->vma->vm_file->f_mapping;

	return may_be_watched(mapping) ? fault(mapping, vmf->pgoff) : 0;
}

SEC("fexit/filemap_map_pages")
int BPF_PROG(after_map, struct vm_fault *vmf, unsigned long first, unsigned long last,
	     unsigned int result)
{
	if (result & VM_FAULT_NOPAGE && may_be_watched(vmf->vma->vm_file->f_mapping))
		map_around(vmf->vma->vm_file->f_mapping, first, last);
	return 0;
}
