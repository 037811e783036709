/* SPDX-License-Identifier: GPL-2.0-only */
/* The hint call: prctl(HINT_OPTION, fd, message, length, 0). */
#pragma once

/* Hints may fill this much of the ring, so that a flood of them leaves room for reads. */
#define HINT_RING_BYTES (RING_BYTES / 4 * 3)
/* Past this, only users with few hints there get in, so that a flood leaves room for them too. */
#define FLOOD_RING_BYTES (RING_BYTES / 8 * 5)
#define FEW_HINT_BYTES (256 << 10)

/* At most `bytes` of a user's hints are in the ring, and none after position `end`. */
struct ring_share {
	u64 end;
	u64 bytes;
};

DEFINE_MAP(shares, LRU_HASH, 1024, u32, struct ring_share);
/* The answers to the loader's calls, by descriptor. */
DEFINE_MAP(asked, LRU_HASH, 1024, u32, struct file_id);

static __always_inline bool take_room(u32 uid, u64 bytes)
{
	u64 used = bpf_ringbuf_query(&ring, BPF_RB_AVAIL_DATA);
	struct ring_share *old = bpf_map_lookup_elem(&shares, &uid);
	struct ring_share new = { bpf_ringbuf_query(&ring, BPF_RB_PROD_POS) + bytes, bytes };

	if (old && old->end > bpf_ringbuf_query(&ring, BPF_RB_CONS_POS))
		new.bytes += old->bytes;
	if (used >= (new.bytes > FEW_HINT_BYTES ? FLOOD_RING_BYTES : HINT_RING_BYTES))
		return false;
	if (old)
		*old = new;
	else
		bpf_map_update_elem(&shares, &uid, &new, BPF_NOEXIST);
	return true;
}

/* Fills in `id` if the file is managed, and makes sure that the loader has its name. */
static __always_inline bool admit(struct file *file, struct file_id *id)
{
	struct inode *inode = BPF_CORE_READ(file, f_inode);
	u32 s_dev = BPF_CORE_READ(inode, i_sb, s_dev);
	struct file_state *state;

	id->device = device_of(inode, s_dev, BPF_CORE_READ(inode, i_sb, s_magic));
	id->inode = BPF_CORE_READ(inode, i_ino);
	id->generation = BPF_CORE_READ(inode, i_generation);
	if (!is_covered(id->device, s_dev) || !S_ISREG(BPF_CORE_READ(inode, i_mode)))
		return false;
	state = managed_state(inode, id, true);
	announce(inode, id, state);
	return state != NULL;
}

/* Taken at the call, since the process may run a setuid program before the loader can look. */
static __always_inline void copy_credentials(struct task_struct *task, struct credentials *to)
{
	const struct cred *cred = BPF_CORE_READ(task, cred);
	struct group_info *groups = BPF_CORE_READ(cred, group_info);
	u64 count = (u32)BPF_CORE_READ(groups, ngroups);

	to->uid = BPF_CORE_READ(cred, fsuid.val);
	to->gid = BPF_CORE_READ(cred, fsgid.val);
	to->capabilities = 0;
	if (!BPF_CORE_READ(cred, user_ns, level))
		bpf_core_read(&to->capabilities, sizeof(u64), &cred->cap_effective);
	to->group_count = count;
	barrier_var(count);
	if (count <= MAX_GROUPS)
		bpf_probe_read_kernel(to->groups, count * sizeof(u32),
				      (void *)groups + bpf_core_field_offset(struct group_info, gid));
}

/* Has the process's reads reported from now on, before the loader has seen its hint. */
static __always_inline void follow(u32 pid)
{
	if (!bpf_map_lookup_elem(&followed, &pid) &&
	    !bpf_map_update_elem(&followed, &pid, &(u8){ FOLLOW_HINTS }, BPF_NOEXIST))
		set_knob(KNOB_FOLLOW_EPOCH, bpf_ktime_get_ns());
}

/* The length is checked again here, for the reason given in `emit`. */
static __always_inline bool copy_message(void *to, const void *message, u64 length)
{
	barrier_var(length);
	return length <= MAX_MESSAGE_BYTES && !bpf_probe_read_user(to, length, message);
}

static __always_inline void take_hint(int fd, const void *message, u64 length)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct event event = { .kind = EVENT_HINT, .pid = visible_pid(task) };
	u64 before = sizeof(struct credentials);
	struct scratch *scratch;
	bool queued;

	if (!event.pid)
		return;
	if (fd >= 0) {
		struct file *file = file_of(task, fd);

		/* The loader makes this call with no message to have a file checked. */
		if (!file || !(event.pid == own_pid || BPF_CORE_READ(file, f_mode) & FMODE_READ) ||
		    !admit(real_file(file), &event.file))
			return;
		if (event.pid == own_pid && !length)
			bpf_map_update_elem(&asked, &fd, &event.file, BPF_ANY);
		event.kind = EVENT_HINT_BY_FD;
		event.first = fd;
		file = real_file(file);
		event.pages = BPF_CORE_READ(file, f_inode, i_size);
		before = 0;
	}
	if (!length || length > MAX_MESSAGE_BYTES)
		return;
	scratch = scratch_at(claim_scratch());
	if (!scratch)
		return;
	if (before)
		copy_credentials(task, (void *)scratch->payload);
	event.thread = BPF_CORE_READ(task, pid);
	event.cgroup = bpf_get_current_cgroup_id();
	event.uid = bpf_get_current_uid_gid();
	scratch->event = event;
	queued = take_room(event.uid, sizeof(event) + before + length) &&
		 copy_message(scratch->payload + before, message, length) &&
		 emit(scratch, sizeof(event) + before + length, true);
	release_scratch(scratch);
	if (queued)
		follow(event.pid);
	else
		COUNT(lost_hints, 1);
}
