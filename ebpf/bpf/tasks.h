/* SPDX-License-Identifier: GPL-2.0-only */
/* Who is reading, and whose hints speak for them. */
#pragma once

#define MAX_ANCESTORS 64
#define MAX_PID_LEVELS 8
/* A sleep for I/O belongs to a read if the task runs no longer than this in between. */
#define STALL_GAP_NS 200000
/* What copying a page to the reader may add to that, with a fault on its buffer. */
#define COPY_NS 2000

#define KNOWN_FILES 8

struct known_file {
	struct file_id id;
	u64 check_epoch;
};

struct direct_read {
	/* The open file, while the task waits for the read. */
	u64 file;
	u64 offset;
	u64 began_at;
	/* How often the task had slept when it began, or when it ended. */
	u64 sleeps;
	u32 bytes;
	u32 flags;
	/* The waiting that no event has had yet, and whether there has been one in this check epoch. */
	u64 unreported;
	bool has_reported;
};

struct task_state {
	u32 pid;
	u32 owner;
	u64 follow_epoch;
	/* It is the loader, or one of its helpers. */
	u32 own;
	u32 cgroup;
	struct cgroup_setting setting;
	/* Its reads in a row that found nothing fresh, while it fetched nothing. */
	u32 plain_hits;
	/* It has put pages into the cache since its last read. */
	u32 fetched;
	/* When the task last went to sleep for I/O, or woke from that. */
	u64 io_switch_at;
	/* How long it has slept in its latest run of such sleeps. */
	u64 slept;
	/* It lost the processor just after that, so the time since says nothing. */
	u64 preempted;
	/* It has asked this device for metadata, and has slept for that since then, unless that is 0. */
	u32 metadata_device;
	u64 metadata_sleep_at;
	/* The read in progress. The kernel reports it again for each batch of folios. */
	u64 mapping;
	u64 index;
	u64 last;
	/* Its pages that count as hits unless the rest of the call has to fetch them. */
	u64 likely_hits;
	/* The page that the task is faulting on. */
	u64 fault_mapping;
	u64 fault_index;
	/* The check epoch in which the task's direct reads were last reported. */
	u64 direct_epoch;
	struct direct_read direct;
	/* Its latest hits, to be reported if a miss follows, and how many it has had since the last. */
	u32 touches;
	u32 has_missed;
	struct touch touch[RECALLED];
	/* Its latest reads that went forward through one file: the last page, and how many there were. */
	u64 run_mapping;
	u64 run_last;
	u64 run_pages;
	/* Managed files that it has used, by their inodes, which saves looking them up again. */
	struct known_file known[KNOWN_FILES];
};

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct task_state);
} tasks SEC(".maps");

/* All reads of a process that has hints, and of its descendants, are reported. */
DEFINE_MAP(followed, HASH, 4096, u32, u8);
/* By the low half of a cgroup's id. Number 0 stands for those that are not here. */
DEFINE_MAP(cgroups, HASH, 4096, u32, struct cgroup_setting);

/* The task's process id as the loader sees it, or 0 if it cannot. */
static __noinline u32 visible_pid(struct task_struct *task)
{
	struct pid *pid = BPF_CORE_READ(task, group_leader, thread_pid);
	struct upid *upid = (void *)pid + bpf_core_field_offset(struct pid, numbers);
	u32 deepest = BPF_CORE_READ(pid, level);

	for (u32 level = 0; level < MAX_PID_LEVELS && level <= deepest; level++) {
		if (BPF_CORE_READ(upid, ns, ns.inum) == own_pid_namespace)
			return BPF_CORE_READ(upid, nr);
		upid = (void *)upid + bpf_core_type_size(struct upid);
	}
	return 0;
}

struct ancestry {
	struct task_struct *task;
	u32 owner;
	bool helper;
};

static long try_ancestor(u32 depth, struct ancestry *walk)
{
	struct task_struct *task = walk->task;
	u32 pid = visible_pid(task);
	u8 *following = bpf_map_lookup_elem(&followed, &pid);

	if (!pid)
		return 1;
	if (following) {
		walk->owner = pid;
		walk->helper = *following == FOLLOW_HELPER;
		return 1;
	}
	walk->task = BPF_CORE_READ(task, real_parent);
	return 0;
}

/* The task's state, made if need be, with its owner and its cgroup up to date. */
static __always_inline struct task_state *state_of(struct task_struct *task)
{
	struct task_state *state = bpf_task_storage_get(&tasks, task, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	u64 epoch = knob(KNOB_FOLLOW_EPOCH);
	u32 cgroup = bpf_get_current_cgroup_id();

	if (state && (state->follow_epoch != epoch || state->cgroup != cgroup)) {
		struct cgroup_setting *setting = bpf_map_lookup_elem(&cgroups, &cgroup) ?: only(&cgroups);
		struct ancestry walk = { .task = (void *)bpf_get_current_task() };

		state->pid = visible_pid(walk.task);
		bpf_loop(MAX_ANCESTORS, try_ancestor, &walk, 0);
		state->owner = walk.owner;
		state->own = state->pid == own_pid || walk.helper;
		state->cgroup = cgroup;
		if (setting)
			state->setting = *setting;
		state->follow_epoch = epoch;
	}
	return state;
}

static __always_inline struct known_file *known_slot(struct task_state *state, const struct file_id *id)
{
	return &state->known[(u32)id->inode * 0x9e3779b1 >> 29];
}

/* Whether the task has found the file to be managed since the files were last checked. */
static __always_inline bool is_known(struct task_state *state, const struct file_id *id)
{
	struct known_file *known = known_slot(state, id);

	return known->check_epoch == knob(KNOB_CHECK_EPOCH) && known->id.inode == id->inode &&
	       known->id.device == id->device && known->id.generation == id->generation;
}

static __always_inline bool is_workload(const struct task_state *state)
{
	return !state->own && (state->owner || !descendants_only);
}

static __always_inline void begin_io_sleep(struct task_state *state)
{
	u64 now = bpf_ktime_get_ns();

	if (now - state->io_switch_at > STALL_GAP_NS && !state->preempted)
		state->slept = 0;
	state->preempted = false;
	state->io_switch_at = now;
}

static __always_inline void end_io_sleep(struct task_state *state)
{
	u64 now = bpf_ktime_get_ns();

	if (state->io_switch_at)
		state->slept += now - state->io_switch_at;
	state->io_switch_at = now;
}

static __always_inline void note_preemption(struct task_state *state)
{
	if (state->slept && bpf_ktime_get_ns() - state->io_switch_at <= STALL_GAP_NS)
		state->preempted = true;
}

/*
 * The task has slept since its last read, too long ago to be sure that it was for this one. A stall of
 * nothing would say that the kernel had the data ready, which on a slow processor is often false.
 * Must match `Read::UNTIMED`.
 */
#define UNTIMED_STALL 1

/*
 * How long the task has just waited for data, of which it has since copied `copied` pages. Reads that
 * did not sleep do not read the clock.
 */
static __always_inline u64 take_stall(struct task_state *state, u64 copied)
{
	u64 slept = state->slept, preempted;

	if (!slept)
		return 0;
	preempted = state->preempted;
	state->slept = state->preempted = 0;
	if (!preempted && bpf_ktime_get_ns() - state->io_switch_at > STALL_GAP_NS + copied * COPY_NS)
		return UNTIMED_STALL;
	COUNT(stalls, 1);
	COUNT(stall_ns, slept);
	return slept;
}

static __always_inline void finish_read(struct task_state *state)
{
	if (state->likely_hits) {
		COUNT(hits, state->likely_hits);
		state->likely_hits = 0;
	}
	state->mapping = 0;
}

/* The task sleeps for something other than I/O, so it is in no read. */
static __always_inline void end_run(struct task_state *state)
{
	state->preempted = false;
	finish_read(state);
}

static __always_inline void sign_as(struct event *event, const struct task_state *state,
				    struct task_struct *task)
{
	event->pid = state->pid;
	event->owner = state->owner;
	event->thread = task->pid;
	/* Not the credentials in effect: overlayfs reads with those of whoever mounted it. */
	event->uid = task->real_cred->uid.val;
	event->cgroup = state->cgroup;
	__builtin_memcpy(event->name, task->group_leader->comm, NAME_BYTES);
	if (recording)
		event->time_ns = bpf_ktime_get_ns();
}

static __always_inline void sign(struct event *event, const struct task_state *state)
{
	sign_as(event, state, bpf_get_current_task_btf());
}

/* Whether this thread of the loader's is loading a region. Must match `LOADING_THREAD`. */
static __always_inline bool is_loading(void)
{
	union { char text[NAME_BYTES]; u64 start; } name, wanted = { "tip-load" };

	return !bpf_get_current_comm(name.text, NAME_BYTES) && name.start == wanted.start;
}
