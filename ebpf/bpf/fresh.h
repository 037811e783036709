/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Pages that came from the disk and have not been read yet. The first read of one is a miss if a
 * program fetched it, also by the kernel's readahead, and a prefetch hit if the loader did.
 *
 * After that read a page may be held, which lets the loader drop it. Any other use of it ends that.
 */
#pragma once

#define GROUP_SHIFT 6
#define GROUP_PAGES (1 << GROUP_SHIFT)

/* A file's pages are removed before its number is used again. */
struct group_key {
	u64 file;
	u64 group;
};

DEFINE_MAP(fresh, LRU_HASH, 1 << 16, struct group_key, struct group);

/* Pages `first` to `last` of a mapping, and how many of them were fresh. */
struct span {
	u64 mapping;
	u64 first;
	u64 last;
	u64 file;
	u64 demanded;
	u64 prefetched;
	/* Its fresh pages become held. Its held pages stay so. Some were held and no longer are. */
	bool adopts;
	bool keeps;
	bool released;
	/* Its prefetched pages come, or came, with a region. */
	bool loaded;
	u8 order;
};

/* Must match `Tracer::marked`. */
static __always_inline void set_file(struct span *span, const struct file_id *id)
{
	span->file = id->inode * 0x9e3779b97f4a7c15 + id->device;
}

static __always_inline u64 count_bits(u64 x)
{
	x -= x >> 1 & 0x5555555555555555;
	x = (x & 0x3333333333333333) + (x >> 2 & 0x3333333333333333);
	return ((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

/* The key of a span's nth group. Returns the mask of the span's pages there. */
static __always_inline u64 nth_group(const struct span *span, u32 n, struct group_key *key)
{
	u64 mask = n ? ~0ULL : ~0ULL << (span->first % GROUP_PAGES);

	key->file = span->file;
	key->group = (span->first >> GROUP_SHIFT) + n;
	if (key->group == span->last >> GROUP_SHIFT)
		mask &= ~0ULL >> (GROUP_PAGES - 1 - span->last % GROUP_PAGES);
	return mask;
}

static __always_inline u32 group_count(const struct span *span)
{
	return (span->last >> GROUP_SHIFT) - (span->first >> GROUP_SHIFT) + 1;
}

static long mark_group(u32 n, struct span *span)
{
	struct group_key key;
	u64 mask = nth_group(span, n, &key);
	struct group *group = bpf_map_lookup_elem(&fresh, &key);

	if (!group) {
		bpf_map_update_elem(&fresh, &key, &(struct group){}, BPF_NOEXIST);
		group = bpf_map_lookup_elem(&fresh, &key);
	}
	if (!group)
		return 0;
	if (span->order > group->order || !(group->demanded | group->prefetched | group->held))
		group->order = span->order;
	if (span->loaded || !group->prefetched)
		group->loaded = span->loaded;
	__sync_fetch_and_or(span->prefetched ? &group->prefetched : &group->demanded, mask);
	return 0;
}

/* Empty groups are left for the map to recycle: deleting one would race with marking it. */
static long take_group(u32 n, struct span *span)
{
	struct group_key key;
	u64 mask = nth_group(span, n, &key);
	struct group *group = bpf_map_lookup_elem(&fresh, &key);
	u64 demanded = 0, prefetched = 0, used_again;

	if (!group)
		return 0;
	if (group->demanded & mask)
		demanded = __sync_fetch_and_and(&group->demanded, ~mask) & mask;
	if (group->prefetched & mask)
		prefetched = __sync_fetch_and_and(&group->prefetched, ~mask) & mask;
	if (prefetched && group->loaded)
		span->loaded = true;
	span->demanded += count_bits(demanded);
	span->prefetched += count_bits(prefetched);
	used_again = span->keeps ? 0 : group->held & mask;
	if (used_again) {
		__sync_fetch_and_and(&group->held, ~used_again);
		span->released = true;
	}
	if (span->adopts && demanded | prefetched) {
		__sync_fetch_and_or(&group->held, demanded | prefetched);
		if (group->order > span->order)
			span->order = group->order;
	}
	return 0;
}

static __always_inline void mark_fresh(struct span *span, bool prefetched)
{
	span->prefetched = prefetched;
	bpf_loop(group_count(span), mark_group, span, 0);
}

/*
 * Counts the span's fresh pages into it. They are no longer fresh afterwards. This is global so that
 * the verifier does not know the counts, and so does not follow each of their values.
 */
__noinline int take_fresh(struct span *span)
{
	struct span own;

	if (!span)
		return 0;
	own = *span;
	bpf_loop(group_count(&own), take_group, &own, 0);
	*span = own;
	return 0;
}
