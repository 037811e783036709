/* SPDX-License-Identifier: GPL-2.0-only */
/* What the programs and their loader share. The loader's types are generated from these. */
#pragma once

#define MAX_DEVICES 64
#define MAX_GROUPS 128
#define RECALLED 16
/* In place of a root's number: nothing below it is managed. */
#define EXCLUDED 0xffffffff

enum event_kind {
	EVENT_READ,
	EVENT_INSERT,
	EVENT_REMOVE,
	EVENT_EXIT,
	/* Followed by the names from the file up to root number `first`, each ending in NUL. */
	EVENT_NAME,
	/* Followed by the message. `first` is the descriptor and `pages` its file's size in bytes. */
	EVENT_HINT_BY_FD,
	/* Followed by struct credentials and the message. */
	EVENT_HINT,
	/* Followed by RECALLED of struct touch. The last `pages` before number `first` are valid. */
	EVENT_RECALL,
	EVENT_DIRECT,
	/* A wait for an inode, a folder or the like, on `file.device`. */
	EVENT_METADATA,
	/* What such a wait is for, as in EVENT_NAME: a name that is looked up, or a folder that is listed. */
	EVENT_PATH_WAIT,
	/* As EVENT_READ, past the page cache. */
	EVENT_DIRECT_READ,
};

enum event_flag {
	FLAG_MISSED = 1,
	FLAG_PREFETCHED = 2,
	/* A hit that is reported for the sample alone. It may be recalled as well. */
	FLAG_SAMPLED = 4,
	/* A fault that mapped these pages. Unless `bytes` says, any of them may be the one wanted. */
	FLAG_MAPPED = 8,
	/* The prefetched pages came with a region. */
	FLAG_LOADED = 16,
	/* The path that is waited for is a folder that is listed. */
	FLAG_LISTING = 32,
	/* The thread has slept for something else since its last direct read. */
	FLAG_AFTER_PAUSE = 64,
	/* The multiples of this give log2 of the largest folio among pages that became held. */
	FLAG_ORDER = 256,
};

struct file_id {
	u64 inode;
	u32 device;
	u32 generation;
};

/* Pages are 4 KiB here, and process ids are those of the loader's PID namespace. */
struct event {
	u16 kind;
	u16 flags;
	u32 pid;
	/* The nearest process, from `pid` up through its parents, that has given hints; or 0. */
	u32 owner;
	u32 thread;
	struct file_id file;
	u64 first;
	u64 pages;
	u64 stall_ns;
	/* If `bytes` is not 0, exactly that many were read, from `skip` bytes into the first page. */
	u32 skip;
	u32 bytes;
	u32 uid;
	u32 cgroup;
	/* Only while recording. */
	u64 time_ns;
	u8 name[NAME_BYTES];
	/* For a read of fresh pages: its file's length, the same without holes, and what is cached. */
	u64 file_pages;
	u32 data_pages;
	u32 cached_pages;
};

/* A hit, or a run of reads that the kernel read ahead of, that was not reported at its time. */
struct touch {
	struct file_id file;
	u64 first;
	u32 pages;
	u32 flags;
	u32 skip;
	u32 bytes;
};

struct credentials {
	/* Empty unless the process is in the initial user namespace. */
	u64 capabilities;
	u32 uid;
	u32 gid;
	/* May exceed MAX_GROUPS, and then the list is incomplete. */
	u32 group_count;
	u32 groups[MAX_GROUPS + 1];
};

/* In the kernel's own pages. */
struct counters {
	u64 hits;
	u64 misses;
	u64 prefetch_hits;
	u64 faults;
	u64 inserted;
	u64 removed;
	u64 stalls;
	u64 stall_ns;
	u64 lost_events;
	u64 lost_hints;
	u64 direct_bytes;
};

/* Values that change while the programs run. An epoch is any number not used just before. */
enum knob {
	/* Changes when `followed` or `cgroups` does. */
	KNOB_FOLLOW_EPOCH,
	/* Changes to have each file's place checked again, since it may have been renamed. */
	KNOB_CHECK_EPOCH,
	/* Changes to have each file's name sent again. */
	KNOB_NAME_EPOCH,
	/* How many files `looped` has. */
	KNOB_LOOPS,
	/* Not 0 while no reader may go quiet. */
	KNOB_EXACT,
	/* A bit for the hash of each device whose direct reads are reported in sums. */
	KNOB_SUMMED_DEVICES,
	/*
	 * The next event wakes the loader if the ring holds at least this many bytes. This changes
	 * often, so it starts another cache line.
	 */
	KNOB_WAKE_BYTES = 8,
	/* So does the last of this many reads that wait for the disk, unless it is 0. */
	KNOB_WAKE_STALLS,
	/* The first of 16 words, with a bit for the hash of each watched device. */
	KNOB_DEVICE_FILTER = 16,
	KNOB_COUNT = 32,
};

/* What `followed` says of a process. */
enum following {
	FOLLOW_HINTS = 1,
	/* It reads for the loader. */
	FOLLOW_HELPER,
};

/* What the loader wants from the tasks of one cgroup. */
struct cgroup_setting {
	u32 sample_threshold;
	/* Pages that they fetch become held, even with no hints. */
	u32 contested;
};

/* One bit for each of 64 pages of a file. */
struct group {
	u64 demanded;
	u64 prefetched;
	u64 held;
	/* log2 of the largest folio among them. */
	u32 order;
	/* The prefetched ones came with a region. */
	u32 loaded;
};

struct devices {
	u32 count;
	u32 device[MAX_DEVICES];
};

/* What is known of a file on a managed file system. Its key has no generation. */
struct file_state {
	u64 check_epoch;
	u64 name_epoch;
	u64 path_hash;
	u64 name_hash;
	u32 generation;
	u32 managed;
};
