/* SPDX-License-Identifier: GPL-2.0-only */
/* The spatial sample of hits, from which the engine estimates H(n). */
#pragma once

/* A read of more blocks than this is reported unhashed, which costs little beside its copying. */
#define MAX_HASHED_BLOCKS 8

/* Must match `tip_types::page_hash`. */
static __always_inline u32 block_hash(const struct file_id *id, u64 block)
{
	u64 mixed = (id->inode ^ (u64)id->device << 32) * 0x9e3779b97f4a7c15 + block;

	mixed = (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93;
	return (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93 >> 32;
}

static __always_inline bool is_sampled(const struct file_id *id, u64 page, u64 pages, u32 threshold)
{
	u64 first = page >> sample_block_shift, last = (page + pages - 1) >> sample_block_shift;

	for (u32 i = 0; i < MAX_HASHED_BLOCKS; i++) {
		if (block_hash(id, first + i) <= threshold)
			return true;
		if (first + i == last)
			return false;
	}
	return true;
}
