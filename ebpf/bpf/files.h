/* SPDX-License-Identifier: GPL-2.0-only */
/* Which files are managed, and what they are called. */
#pragma once

#define MAX_DEPTH 128
#define PATH_MAX 4096
#define NAME_MAX 255

DEFINE_MAP(devices, ARRAY, 1, u32, struct devices);
/* The managed and excluded paths, by a key with no generation, and their numbers. */
DEFINE_MAP(roots, HASH, 2048, struct file_id, u32);
/* Saves walking up the tree on each read. */
DEFINE_MAP(files, LRU_HASH, 1 << 15, struct file_id, struct file_state);

/* Files that are read in a loop. All their sequential reads are reported. */
DEFINE_MAP(looped, HASH, 64, struct file_id, u8);

/* Global, so that the verifier checks its callers once rather than for each turn of the loop. */
__noinline int is_watched(u32 device)
{
	struct devices *watched = only(&devices);

	for (u32 i = 0; watched && i < MAX_DEVICES && i < watched->count; i++)
		if (watched->device[i] == device)
			return true;
	return false;
}

/*
 * The first thing that a probe asks, so that other file systems pay for little else. The hash must
 * match `Tracer::write_devices`. Subvolumes are left to the exact test.
 */
static __always_inline bool may_be_watched(struct address_space *mapping)
{
	struct super_block *sb = mapping->host->i_sb;
	u32 hash = sb->s_dev * 0x9e3779b1 >> 22;

	return knob(KNOB_DEVICE_FILTER + hash / 64) >> hash % 64 & 1 || sb->s_magic == BTRFS_SUPER_MAGIC;
}

/* Watching a btrfs file system covers all of its subvolumes. */
static __always_inline bool is_covered(u32 device, u32 s_dev)
{
	return is_watched(device) || (device != s_dev && is_watched(s_dev));
}

/* Fills in `id` if the mapping is a regular file's, on a managed file system. */
static __always_inline bool identify(struct address_space *mapping, struct file_id *id)
{
	struct inode *inode = mapping->host;

	id->device = device_of(inode, inode->i_sb->s_dev, inode->i_sb->s_magic);
	if (!is_covered(id->device, inode->i_sb->s_dev) || !S_ISREG(inode->i_mode))
		return false;
	id->inode = inode->i_ino;
	id->generation = descendants_only ? 0 : inode->i_generation;
	return true;
}

static __always_inline u64 file_pages(struct address_space *mapping)
{
	return ((u64)mapping->host->i_size + (4096 << page_scale) - 1) >> (12 + page_scale);
}

struct climb {
	struct dentry *dentry;
	u64 path_hash;
	/* Into this scratch slot. */
	bool collect_names;
	u32 slot;
	bool found;
};

/* One step from a file toward the top of its file system. */
static long climb(u32 depth, struct climb *walk)
{
	struct dentry *dentry = walk->dentry;
	struct inode *inode = BPF_CORE_READ(dentry, d_inode);
	struct super_block *sb = BPF_CORE_READ(inode, i_sb);
	struct file_id key = {
		.device = device_of(inode, BPF_CORE_READ(sb, s_dev), BPF_CORE_READ(sb, s_magic)),
		.inode = BPF_CORE_READ(inode, i_ino),
	};
	u32 *root = bpf_map_lookup_elem(&roots, &key);
	struct scratch *scratch = walk->collect_names ? scratch_at(walk->slot) : NULL;

	if (root) {
		if (scratch)
			scratch->event.first = *root;
		walk->found = *root != EXCLUDED;
		return 1;
	}
	walk->dentry = BPF_CORE_READ(dentry, d_parent);
	/* The kernel's hash of a name is salted with its directory. */
	walk->path_hash = walk->path_hash * 31 + BPF_CORE_READ(dentry, d_name.hash_len);
	if (scratch) {
		/* No call comes between the check and the use: Linux 6.1 forgets a spilled value's bounds. */
		const void *name = BPF_CORE_READ(dentry, d_name.name);
		u64 used = scratch->event.pages;
		long length;

		if (used >= PATH_MAX)
			return 1;
		length = bpf_probe_read_kernel_str(&scratch->payload[used], NAME_MAX + 1, name);
		if (length <= 0)
			return 1;
		scratch->event.pages = used + length;
	}
	return walk->dentry == dentry;
}

/* Changes when the file itself is renamed or moved. */
static __always_inline u64 name_hash(struct inode *inode)
{
	struct dentry *dentry = dentry_of(inode);

	return BPF_CORE_READ(dentry, d_name.hash_len);
}

/*
 * The file's state, if it lies under a managed path. A file that is moved in is noticed here. A new
 * name for one that is managed already is noticed by a `recheck`, when its reader next has to wait.
 */
static __always_inline struct file_state *managed_state(struct inode *inode,
							const struct file_id *id, bool recheck)
{
	struct file_id key = { .device = id->device, .inode = id->inode };
	struct file_state *state = bpf_map_lookup_elem(&files, &key);
	u64 epoch = knob(KNOB_CHECK_EPOCH);

	if (!state || recheck || state->check_epoch != epoch || state->generation != id->generation ||
	    (!state->managed && state->name_hash != name_hash(inode))) {
		struct climb walk = { .dentry = dentry_of(inode) };
		struct file_state fresh = { .check_epoch = epoch, .generation = id->generation };

		if (walk.dentry)
			bpf_loop(MAX_DEPTH, climb, &walk, 0);
		fresh.managed = walk.found;
		fresh.path_hash = walk.path_hash;
		fresh.name_hash = name_hash(inode);
		if (state && state->generation == id->generation && state->path_hash == walk.path_hash)
			fresh.name_epoch = state->name_epoch;
		if (state) {
			*state = fresh;
		} else {
			bpf_map_update_elem(&files, &key, &fresh, BPF_NOEXIST);
			state = bpf_map_lookup_elem(&files, &key);
		}
	}
	return state && state->managed ? state : NULL;
}

/* Sends the file's name unless the loader has it. Call this before an event about the file. */
static __always_inline void announce(struct inode *inode, const struct file_id *id,
				     struct file_state *state)
{
	u64 epoch = knob(KNOB_NAME_EPOCH), bytes;
	struct climb walk = { .collect_names = true };
	struct scratch *scratch;

	if (!state || state->name_epoch == epoch)
		return;
	walk.dentry = dentry_of(inode);
	if (!walk.dentry)
		return;
	walk.slot = claim_scratch();
	scratch = scratch_at(walk.slot);
	if (!scratch)
		return;
	scratch->event = (struct event){ .kind = EVENT_NAME, .file = *id };
	bpf_loop(MAX_DEPTH, climb, &walk, 0);
	bytes = scratch->event.pages;
	if (!walk.found || bytes > PATH_MAX || emit(scratch, sizeof(struct event) + bytes, false))
		state->name_epoch = epoch;
	release_scratch(scratch);
}
