// SPDX-License-Identifier: GPL-2.0-only
/* Counts the folios that the kernel takes from the page cache by itself, for each file system. */
#include "../../../ebpf/bpf/kernel.h"

char LICENSE[] SEC("license") = "GPL";

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, u32);
	__type(value, u64);
} reclaimed SEC(".maps");

SEC("tp_btf/mm_filemap_delete_from_page_cache")
int BPF_PROG(on_remove, struct folio *folio)
{
	struct inode *inode = folio->mapping->host;
	u32 device = inode->i_sb->s_dev;
	u64 *count, one = 1;

	if (!(bpf_get_current_task_btf()->flags & PF_MEMALLOC) || !S_ISREG(inode->i_mode))
		return 0;
	count = bpf_map_lookup_elem(&reclaimed, &device);
	if (count)
		__sync_fetch_and_add(count, 1);
	else
		bpf_map_update_elem(&reclaimed, &device, &one, BPF_NOEXIST);
	return 0;
}
