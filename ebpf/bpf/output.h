/* SPDX-License-Identifier: GPL-2.0-only */
/* The settings that the loader gives, and the ring and counters that it reads. */
#pragma once

#define RING_BYTES (8 << 20)

/* The loader, whose own reads are not workload. */
const volatile u32 own_pid;
const volatile u32 own_pid_namespace;
/* Trace only the loader's descendants, and treat all files on the devices as managed. */
const volatile bool descendants_only;
/* Report every read, insertion and removal, for a loader that enforces a cache size. */
const volatile bool report_all;
/* The same, but only the reads, and with their times. */
const volatile bool recording;
/* log2 of the kernel's page size over 4 KiB. */
const volatile u32 page_scale;
const volatile u32 sample_block_shift;
const volatile u32 hint_syscall;

#define DEFINE_MAP(name, kind, entries, key_type, value_type)	\
	struct {						\
		__uint(type, BPF_MAP_TYPE_##kind);		\
		__uint(max_entries, entries);			\
		__type(key, key_type);				\
		__type(value, value_type);			\
	} name SEC(".maps")

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, RING_BYTES);
} ring SEC(".maps");

/*
 * Room to build an event of variable length. A program stays on its processor, but may be preempted
 * by another, so each claims a slot. The kernel runs no program twice at once on one processor, and
 * there are as many slots as programs that use one.
 */
#define SCRATCH_SLOTS 10

struct scratch {
	struct event event;
	u8 payload[sizeof(struct credentials) + MAX_MESSAGE_BYTES];
	u64 claimed;
};

DEFINE_MAP(counters, PERCPU_ARRAY, 1, u32, struct counters);
DEFINE_MAP(scratches, PERCPU_ARRAY, SCRATCH_SLOTS, u32, struct scratch);

/* The only element of a one-element array. */
static __always_inline void *only(void *map)
{
	u32 zero = 0;

	return bpf_map_lookup_elem(map, &zero);
}

#define COUNT(field, amount)					\
	do {							\
		struct counters *all = only(&counters);		\
								\
		if (all)					\
			all->field += (amount);			\
	} while (0)

static __always_inline struct scratch *scratch_at(u32 slot)
{
	return bpf_map_lookup_elem(&scratches, &slot);
}

/* Returns a slot, or one that does not exist. Global, so that the verifier checks the loop once. */
__noinline u32 claim_scratch(void)
{
	for (u32 slot = 0; slot < SCRATCH_SLOTS; slot++) {
		struct scratch *scratch = scratch_at(slot);

		if (scratch && !__sync_val_compare_and_swap(&scratch->claimed, 0, 1))
			return slot;
	}
	COUNT(lost_events, 1);
	return SCRATCH_SLOTS;
}

static __always_inline void release_scratch(struct scratch *scratch)
{
	__sync_lock_test_and_set(&scratch->claimed, 0);
}

/* The loader maps these, so that neither side needs a call to reach them. */
volatile u64 knobs[KNOB_COUNT] SEC(".data.knobs");

static __always_inline u64 knob(u32 which)
{
	return knobs[which];
}

static __always_inline void set_knob(u32 which, u64 to)
{
	knobs[which] = to;
}

/* Counts a stall, and returns whether it is the one that the loader asked to be woken for. */
static __always_inline bool is_awaited_stall(void)
{
	u64 left = knob(KNOB_WAKE_STALLS);

	if (left)
		set_knob(KNOB_WAKE_STALLS, left - 1);
	return left == 1;
}

/*
 * Returns whether the event fitted. Waking the loader costs far more than a cached read, so it is
 * done only for urgent events, or when the loader asked for it. Otherwise the loader polls.
 */
static __always_inline bool emit(void *event, u64 bytes, bool urgent)
{
	if (!urgent && bpf_ringbuf_query(&ring, BPF_RB_AVAIL_DATA) >= knob(KNOB_WAKE_BYTES)) {
		set_knob(KNOB_WAKE_BYTES, RING_BYTES);
		urgent = true;
	}
	/* The verifier of Linux 6.1 forgets a bound once its value has been on the stack. */
	if (!__builtin_constant_p(bytes)) {
		barrier_var(bytes);
		if (bytes > sizeof(struct scratch))
			return false;
	}
	if (!bpf_ringbuf_output(&ring, event, bytes, urgent ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP))
		return true;
	COUNT(lost_events, 1);
	return false;
}
