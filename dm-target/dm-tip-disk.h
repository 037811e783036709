/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * One member disk of dm-tip: its counters, and its queue of held prefetches.
 */
#ifndef DM_TIP_DISK_H
#define DM_TIP_DISK_H

#include <linux/bio.h>
#include <linux/device-mapper.h>
#include <linux/mm.h>
#include <linux/rbtree.h>
#include <linux/workqueue.h>

/* Read without a lock, since "dmsetup message" may change them at any time. */
struct tip_tunables {
	/* Lower shortens a demand read's wait. Higher keeps the disk busier. */
	unsigned int depth;
	/* Lower bounds a prefetch's wait. Too low undoes the holding. */
	unsigned int deadline_ms;
	/* Prefetches beyond this many go out at once. */
	unsigned int queue_limit;
	unsigned int fifo;
	/* The buffer's size, or 0. No message changes it. */
	unsigned int buffer_kb;
};

struct tip_disk {
	struct dm_dev *dev;
	sector_t start;
	const struct tip_tunables *tunables;

	/* Reads and writes that have gone out and not ended. */
	atomic_t outstanding;
	atomic64_t demand;
	atomic64_t prefetch;
	atomic64_t failed;
	atomic64_t completed;
	/* The time for which anything was outstanding, and the latest end. */
	atomic64_t busy_ns;
	atomic64_t last_end_ns;

	/* Guards all below. The end of a request does not take it. */
	spinlock_t lock;
	bool holding;
	unsigned int queued;
	struct list_head by_age;
	struct rb_root by_sector;
	sector_t head;
	bool descending;
	u64 next_review_ns;
	/* A read has begun to wait for a fill. This alone is set without the lock. */
	bool review_wanted;
	u64 promoted;
	u64 expired;
	u64 overflowed;
	struct delayed_work work;
} ____cacheline_aligned_in_smp;

/* Per-bio data. */
struct tip_io {
	struct tip_disk *disk;
	/* When it went out, or 0 if it is not counted as outstanding. */
	u64 start_ns;
	bool readahead;
	unsigned long deadline;
	sector_t sector;
	struct list_head age;
	struct rb_node node;
	/* For a prefetch: what is sent in its place to fill the buffer, and whether a read waits for that. */
	struct bio *fill;
	bool awaited;
	/* The rest is set only if there is a buffer. The sectors are the whole device's. */
	bool tagged;
	bool writes;
	sector_t first;
	unsigned int sectors;
};

/* Looking for waiters visits every held page, so it is done at most this often. */
#define TIP_REVIEW_NS	NSEC_PER_MSEC

static struct workqueue_struct *tip_workqueue;

static inline struct bio *tip_bio(struct tip_io *io)
{
	return dm_bio_from_per_bio_data(io, sizeof(*io));
}

static inline struct tip_io *tip_io_in(struct bio *bio)
{
	return dm_per_bio_data(bio, sizeof(struct tip_io));
}

static inline void tip_start(struct tip_io *io)
{
	io->start_ns = ktime_get_ns();
	atomic_inc(&io->disk->outstanding);
}

static inline void tip_start_demand(struct tip_io *io)
{
	atomic64_inc(&io->disk->demand);
	tip_start(io);
}

static inline void tip_end(struct tip_io *io)
{
	struct tip_disk *disk = io->disk;
	u64 now = ktime_get_ns();
	u64 since = max_t(u64, atomic64_xchg(&disk->last_end_ns, now), io->start_ns);

	if (now > since)
		atomic64_add(now - since, &disk->busy_ns);
	atomic64_inc(&disk->completed);
	/* If this misses a bio that is being queued, the worker's timer finds it. */
	if (atomic_dec_return(&disk->outstanding) < READ_ONCE(disk->tunables->depth) &&
	    READ_ONCE(disk->queued))
		mod_delayed_work(tip_workqueue, &disk->work, 0);
}

static inline bool tip_has_room(struct tip_disk *disk)
{
	return atomic_read(&disk->outstanding) < READ_ONCE(disk->tunables->depth);
}

static inline struct tip_io *tip_io_of(const struct rb_node *node)
{
	return rb_entry(node, struct tip_io, node);
}

static inline bool tip_lies_before(struct rb_node *one, const struct rb_node *other)
{
	return tip_io_of(one)->sector < tip_io_of(other)->sector;
}

/* Returns whether the prefetch was held. If not, it has been counted as outstanding. */
static inline bool tip_hold(struct tip_disk *disk, struct tip_io *io, sector_t sector)
{
	const struct tip_tunables *tunables = disk->tunables;
	bool full, hold;

	spin_lock(&disk->lock);
	full = disk->queued >= READ_ONCE(tunables->queue_limit);
	hold = disk->holding && !full && (disk->queued || !tip_has_room(disk));
	if (hold) {
		io->sector = sector;
		io->deadline = jiffies + msecs_to_jiffies(READ_ONCE(tunables->deadline_ms));
		list_add_tail(&io->age, &disk->by_age);
		rb_add(&io->node, &disk->by_sector, tip_lies_before);
		WRITE_ONCE(disk->queued, disk->queued + 1);
		queue_delayed_work(tip_workqueue, &disk->work, 1);
	} else {
		if (full)
			disk->overflowed++;
		else
			disk->head = sector;
		tip_start(io);
	}
	spin_unlock(&disk->lock);
	return hold;
}

/* The elevator: the nearest held bio in the direction of travel, turning round at the last. */
static inline struct tip_io *tip_next(struct tip_disk *disk)
{
	struct rb_node *node = disk->by_sector.rb_node, *above = NULL, *below = NULL;

	if (READ_ONCE(disk->tunables->fifo))
		return list_first_entry(&disk->by_age, struct tip_io, age);
	while (node) {
		if (tip_io_of(node)->sector >= disk->head) {
			above = node;
			node = node->rb_left;
		} else {
			below = node;
			node = node->rb_right;
		}
	}
	if (!above || !below)
		disk->descending = !above;
	return tip_io_of(disk->descending ? below : above);
}

/* A reader that wants a page in flight sends no bio. It sleeps on the folio's lock. */
static inline bool tip_is_awaited(struct tip_io *io)
{
	struct bvec_iter iter;
	struct bio_vec segment;

	if (io->fill)
		return READ_ONCE(io->awaited);
	bio_for_each_segment(segment, tip_bio(io), iter)
		if (folio_test_waiters(page_folio(segment.bv_page)))
			return true;
	return false;
}

static inline void tip_release(struct tip_io *io, struct bio_list *ready)
{
	struct tip_disk *disk = io->disk;

	list_del(&io->age);
	rb_erase(&io->node, &disk->by_sector);
	WRITE_ONCE(disk->queued, disk->queued - 1);
	tip_start(io);
	bio_list_add(ready, tip_bio(io));
}

/* Releases the bios that cannot wait for their turn. */
static inline void tip_review(struct tip_disk *disk, struct bio_list *ready)
{
	struct tip_io *io, *next;

	list_for_each_entry_safe(io, next, &disk->by_age, age) {
		if (tip_is_awaited(io))
			disk->promoted++;
		else if (time_after_eq(jiffies, io->deadline))
			disk->expired++;
		else
			continue;
		tip_release(io, ready);
	}
	disk->next_review_ns = ktime_get_ns() + TIP_REVIEW_NS;
}

static inline void tip_review_now(struct tip_disk *disk)
{
	if (READ_ONCE(disk->queued)) {
		WRITE_ONCE(disk->review_wanted, true);
		mod_delayed_work(tip_workqueue, &disk->work, 0);
	}
}

/* Runs when a request ends, and on each tick while anything is held. */
static inline void tip_dispatch(struct work_struct *work)
{
	struct tip_disk *disk = container_of(to_delayed_work(work), struct tip_disk, work);
	struct bio_list ready = BIO_EMPTY_LIST;
	struct blk_plug plug;
	struct bio *bio;

	spin_lock(&disk->lock);
	if (READ_ONCE(disk->review_wanted) || ktime_get_ns() >= disk->next_review_ns) {
		WRITE_ONCE(disk->review_wanted, false);
		tip_review(disk, &ready);
	}
	while (disk->queued && (!disk->holding || tip_has_room(disk))) {
		struct tip_io *io = tip_next(disk);

		disk->head = io->sector;
		tip_release(io, &ready);
	}
	if (disk->queued)
		queue_delayed_work(tip_workqueue, &disk->work, 1);
	spin_unlock(&disk->lock);

	blk_start_plug(&plug);
	while ((bio = bio_list_pop(&ready)))
		dm_submit_bio_remap(bio, tip_io_in(bio)->fill);
	blk_finish_plug(&plug);
}

static inline void tip_set_holding(struct tip_disk *disk, bool holding)
{
	spin_lock(&disk->lock);
	disk->holding = holding;
	if (disk->queued)
		mod_delayed_work(tip_workqueue, &disk->work, 0);
	spin_unlock(&disk->lock);
}

static inline void tip_init_disk(struct tip_disk *disk, const struct tip_tunables *tunables)
{
	disk->tunables = tunables;
	spin_lock_init(&disk->lock);
	INIT_LIST_HEAD(&disk->by_age);
	disk->by_sector = RB_ROOT;
	INIT_DELAYED_WORK(&disk->work, tip_dispatch);
}

#endif
