/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * dm-tip's buffer, in which blocks wait for readers that go past the page cache.
 *
 * A tagged read is a "fill": it is read into pages of the buffer's own, and
 * copied from there to its submitter. No other memory is ever a source. A
 * later read of those sectors gets a copy too, and an untagged one uses the
 * entry up.
 *
 * The invariant: an entry is in the tree only if no write to its sectors has
 * begun or ended since it was put there, which was before its fill went out.
 * A read is answered only from an entry that is in the tree and has been
 * filled. So it never gets bytes older than a write that has ended, nor any
 * that were fetched before a write which is under way. Whatever changes the
 * disks is a write here, whether it fails or not.
 *
 *   - The cancelling at a write's start takes what was fetched before it,
 *     since the write may reach the disk long before it ends.
 *   - The cancelling at its end takes the fills that overtook it. That comes
 *     before its submitter hears of the end.
 *
 * Writes that do not pass through this table are not seen.
 *
 * Locking: the buffer's lock guards the tree, the list, the counts and each
 * entry's state. Writes end in interrupts, so those are off while it is held,
 * and nothing else is locked, allocated, freed or copied under it. An entry's
 * pages never change once it is filled, and whoever copies them holds a
 * reference. They count against the size until they are freed.
 */
#ifndef DM_TIP_BUFFER_H
#define DM_TIP_BUFFER_H

#include <linux/highmem.h>
#include <linux/refcount.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/version.h>

#include "dm-tip-disk.h"

/* A longer fill is split. */
#define TIP_FILL_SECTORS	512
/* Nobody is likely to want an entry that has been unread for this long. */
#define TIP_ENTRY_LIFE		(30 * HZ)
/* A prefetch is not worth waiting for memory, or taking from the reserves. */
#define TIP_GFP			(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC | __GFP_ZERO)

/* In sectors. The last three are of entries that went unread. */
struct tip_buffer_counts {
	u64 filled;
	u64 hit;
	u64 refused;
	u64 wasted;
	u64 invalidated;
	u64 reclaimed;
};

/* All segments of one table share one. Its sectors are the whole device's. */
struct tip_buffer {
	/* Guarded by tip_buffers_lock. */
	struct list_head link;
	struct dm_table *table;
	unsigned int segments;

	unsigned int size_kb;
	atomic_long_t pages;
	struct delayed_work expiry;
	struct shrinker *shrinker;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
	struct shrinker own_shrinker;
#endif

	spinlock_t lock;
	/* No two entries overlap. */
	struct rb_root by_sector;
	/* Those that are filled, oldest first. */
	struct list_head by_age;
	long peak_pages;
	struct tip_buffer_counts counts;
};

struct tip_entry {
	struct tip_buffer *buffer;
	/* One is the tree's, and one the fill's. */
	refcount_t references;
	struct rb_node node;
	struct list_head age;
	sector_t first;
	unsigned int sectors;
	unsigned int unread;
	unsigned long expires;
	/* The tagged read, until the fill has ended, and the reads that wait for that. */
	struct tip_io *filler;
	struct bio_list waiters;
	struct work_struct work;
	unsigned int page_count;
	struct bio_vec *pages;
	struct bio fill;
};

static LIST_HEAD(tip_buffers);
static DEFINE_MUTEX(tip_buffers_lock);

static inline struct tip_entry *tip_entry_of(const struct rb_node *node)
{
	return rb_entry(node, struct tip_entry, node);
}

static inline bool tip_entry_lies_before(struct rb_node *one, const struct rb_node *other)
{
	return tip_entry_of(one)->first < tip_entry_of(other)->first;
}

static inline sector_t tip_entry_end(const struct tip_entry *entry)
{
	return entry->first + entry->sectors;
}

static inline void tip_put_entry(struct tip_entry *entry)
{
	unsigned int i;

	if (!refcount_dec_and_test(&entry->references))
		return;
	for (i = 0; i < entry->page_count; i++)
		if (entry->pages[i].bv_page)
			__free_page(entry->pages[i].bv_page);
	atomic_long_sub(entry->page_count, &entry->buffer->pages);
	kfree(entry);
}

/* Under the lock: the lowest entry that overlaps the sectors from `first` to before `end`. */
static inline struct tip_entry *tip_find_entry(struct tip_buffer *buffer, sector_t first, sector_t end)
{
	struct rb_node *node = buffer->by_sector.rb_node;
	struct tip_entry *found = NULL;

	while (node) {
		if (tip_entry_end(tip_entry_of(node)) > first) {
			found = tip_entry_of(node);
			node = node->rb_left;
		} else {
			node = node->rb_right;
		}
	}
	return found && found->first < end && first < end ? found : NULL;
}

/* Under the lock: takes an entry out, and gives the tree's reference to the caller. */
static inline void tip_remove_entry(struct tip_entry *entry, u64 *unread_count)
{
	rb_erase(&entry->node, &entry->buffer->by_sector);
	RB_CLEAR_NODE(&entry->node);
	list_del_init(&entry->age);
	*unread_count += entry->unread;
}

/* Drops the entries and fills in a range. The lock goes after each, since they may be many. */
static inline void tip_cancel(struct tip_buffer *buffer, sector_t first, sector_t end, u64 *count)
{
	struct tip_entry *entry;
	unsigned long flags;

	for (;;) {
		spin_lock_irqsave(&buffer->lock, flags);
		entry = tip_find_entry(buffer, first, end);
		if (entry)
			tip_remove_entry(entry, count);
		spin_unlock_irqrestore(&buffer->lock, flags);
		if (!entry)
			return;
		first = tip_entry_end(entry);
		tip_put_entry(entry);
	}
}

static inline void tip_invalidate(struct tip_buffer *buffer, const struct tip_io *io)
{
	tip_cancel(buffer, io->first, io->first + io->sectors, &buffer->counts.invalidated);
}

static inline void tip_empty_buffer(struct tip_buffer *buffer)
{
	tip_cancel(buffer, 0, ~(sector_t)0, &buffer->counts.invalidated);
}

/* Drops the oldest filled entry, and returns its number of pages. */
static inline unsigned int tip_drop_oldest(struct tip_buffer *buffer, bool only_expired, u64 *count)
{
	struct tip_entry *entry;
	unsigned long flags;
	unsigned int pages;

	spin_lock_irqsave(&buffer->lock, flags);
	entry = list_first_entry_or_null(&buffer->by_age, struct tip_entry, age);
	if (entry && only_expired && time_before(jiffies, entry->expires))
		entry = NULL;
	if (entry)
		tip_remove_entry(entry, count);
	spin_unlock_irqrestore(&buffer->lock, flags);
	if (!entry)
		return 0;
	pages = entry->page_count;
	tip_put_entry(entry);
	return pages;
}

static inline void tip_expire(struct work_struct *work)
{
	struct tip_buffer *buffer = container_of(to_delayed_work(work), struct tip_buffer, expiry);

	while (tip_drop_oldest(buffer, true, &buffer->counts.wasted))
		cond_resched();
	if (atomic_long_read(&buffer->pages))
		queue_delayed_work(tip_workqueue, &buffer->expiry, HZ);
}

/* The entry holds all of the read's sectors. */
static inline void tip_copy_out(struct tip_entry *entry, struct tip_io *io)
{
	size_t at = to_bytes(io->first - entry->first), done, length;
	struct bio_vec segment;
	struct bvec_iter iter;

	bio_for_each_segment(segment, tip_bio(io), iter) {
		for (done = 0; done < segment.bv_len; done += length, at += length) {
			char *from = page_address(entry->pages[at >> PAGE_SHIFT].bv_page);

			length = min_t(size_t, segment.bv_len - done, PAGE_SIZE - offset_in_page(at));
			memcpy_to_page(segment.bv_page, segment.bv_offset + done,
				       from + offset_in_page(at), length);
		}
	}
}

/* Under the lock: notes that a read gets its bytes from an entry, to which the caller has a reference. */
static inline void tip_use_entry(struct tip_entry *entry, const struct tip_io *io)
{
	struct tip_buffer_counts *counts = &entry->buffer->counts;

	if (io->tagged)
		return;
	counts->hit += io->sectors;
	entry->unread -= min(entry->unread, io->sectors);
	if (!entry->unread && !RB_EMPTY_NODE(&entry->node)) {
		tip_remove_entry(entry, &counts->wasted);
		refcount_dec(&entry->references);
	}
}

/* Answers the reads that waited for a fill, or sends them to the disk if it failed or was cancelled. */
static inline void tip_finish_fill(struct work_struct *work)
{
	struct tip_entry *entry = container_of(work, struct tip_entry, work);
	blk_status_t status = entry->fill.bi_status;
	struct tip_buffer *buffer = entry->buffer;
	struct tip_io *filler = entry->filler;
	struct bio *bio;
	bool valid;

	bio_uninit(&entry->fill);
	if (status)
		tip_invalidate(buffer, filler);
	spin_lock_irq(&buffer->lock);
	entry->filler = NULL;
	valid = !RB_EMPTY_NODE(&entry->node);
	if (valid) {
		entry->expires = jiffies + TIP_ENTRY_LIFE;
		list_add_tail(&entry->age, &buffer->by_age);
		bio_list_for_each(bio, &entry->waiters)
			tip_use_entry(entry, tip_io_in(bio));
	}
	spin_unlock_irq(&buffer->lock);
	queue_delayed_work(tip_workqueue, &buffer->expiry, HZ);

	while ((bio = bio_list_pop(&entry->waiters))) {
		if (valid) {
			tip_copy_out(entry, tip_io_in(bio));
			bio_endio(bio);
		} else {
			tip_start_demand(tip_io_in(bio));
			dm_submit_bio_remap(bio, NULL);
		}
	}
	/* Its own read overlapped any write that cancelled it, so it may have these bytes. */
	if (!status)
		tip_copy_out(entry, filler);
	tip_put_entry(entry);
	/* This comes last, since it keeps the table from going away. */
	tip_bio(filler)->bi_status = status;
	bio_endio(tip_bio(filler));
}

static inline void tip_fill_has_ended(struct bio *fill)
{
	queue_work(tip_workqueue, &container_of(fill, struct tip_entry, fill)->work);
}

/* Counts pages against the size, at the cost of the oldest entries if need be. */
static inline bool tip_reserve_pages(struct tip_buffer *buffer, unsigned int pages)
{
	long most = buffer->size_kb >> (PAGE_SHIFT - 10), used;

	for (;;) {
		used = atomic_long_read(&buffer->pages);
		if (used + pages <= most) {
			if (atomic_long_try_cmpxchg(&buffer->pages, &used, used + pages))
				return true;
		} else if (!tip_drop_oldest(buffer, false, &buffer->counts.wasted)) {
			return false;
		}
	}
}

static inline struct tip_entry *tip_new_entry(struct tip_buffer *buffer, sector_t first, unsigned int sectors)
{
	unsigned int pages = DIV_ROUND_UP(to_bytes(sectors), PAGE_SIZE), i;
	struct tip_entry *entry = kmalloc(sizeof(*entry) + pages * sizeof(struct bio_vec), TIP_GFP);

	if (!entry || !tip_reserve_pages(buffer, pages)) {
		kfree(entry);
		return NULL;
	}
	entry->buffer = buffer;
	refcount_set(&entry->references, 1);
	INIT_LIST_HEAD(&entry->age);
	INIT_WORK(&entry->work, tip_finish_fill);
	entry->first = first;
	entry->sectors = sectors;
	entry->unread = sectors;
	entry->page_count = pages;
	entry->pages = (struct bio_vec *)(entry + 1);
	for (i = 0; i < pages; i++) {
		entry->pages[i].bv_page = alloc_page(TIP_GFP);
		if (!entry->pages[i].bv_page) {
			tip_put_entry(entry);
			return NULL;
		}
	}
	return entry;
}

/* Has device mapper send the rest of a read again, as another. */
static inline void tip_shorten(struct tip_io *io, sector_t end)
{
	if (end < io->first + io->sectors) {
		io->sectors = end - io->first;
		dm_accept_partial_bio(tip_bio(io), io->sectors);
	}
}

/* Gives a tagged read, which has been remapped, a fill to send in its place, unless there is no room. */
static inline void tip_prepare_fill(struct tip_buffer *buffer, struct tip_io *io)
{
	struct tip_entry *entry;
	unsigned int left, i;
	unsigned long flags;
	bool added;

	tip_shorten(io, io->first + TIP_FILL_SECTORS);
	entry = tip_new_entry(buffer, io->first, io->sectors);
	spin_lock_irqsave(&buffer->lock, flags);
	added = entry && !tip_find_entry(buffer, entry->first, tip_entry_end(entry));
	if (added) {
		entry->filler = io;
		refcount_inc(&entry->references);
		rb_add(&entry->node, &buffer->by_sector, tip_entry_lies_before);
		buffer->counts.filled += io->sectors;
		buffer->peak_pages = max(buffer->peak_pages, atomic_long_read(&buffer->pages));
	} else {
		buffer->counts.refused += io->sectors;
	}
	spin_unlock_irqrestore(&buffer->lock, flags);
	if (!added) {
		if (entry)
			tip_put_entry(entry);
		return;
	}

	io->fill = &entry->fill;
	bio_init(io->fill, io->disk->dev->bdev, entry->pages, entry->page_count, REQ_OP_READ);
	io->fill->bi_iter.bi_sector = tip_bio(io)->bi_iter.bi_sector;
	io->fill->bi_end_io = tip_fill_has_ended;
	for (i = 0, left = to_bytes(io->sectors); left; left -= entry->pages[i++].bv_len)
		__bio_add_page(io->fill, entry->pages[i].bv_page, min_t(unsigned int, left, PAGE_SIZE), 0);
}

/*
 * Returns whether the buffer has taken over a read, which it does if it has the first sector or is
 * fetching it. If not, a read that `will_fill` is cut short where the next entry begins.
 */
static inline bool tip_read_from_buffer(struct tip_buffer *buffer, struct tip_io *io, bool will_fill,
					bool urgent)
{
	struct tip_disk *disk = io->disk;
	struct tip_entry *entry;
	unsigned long flags;

	spin_lock_irqsave(&buffer->lock, flags);
	entry = tip_find_entry(buffer, io->first, io->first + io->sectors);
	if (!entry || entry->first > io->first) {
		if (entry && will_fill)
			tip_shorten(io, entry->first);
		spin_unlock_irqrestore(&buffer->lock, flags);
		return false;
	}
	tip_shorten(io, tip_entry_end(entry));
	if (entry->filler) {
		bio_list_add(&entry->waiters, tip_bio(io));
		if (urgent)
			WRITE_ONCE(entry->filler->awaited, true);
		spin_unlock_irqrestore(&buffer->lock, flags);
		if (urgent)
			tip_review_now(disk);
		return true;
	}
	refcount_inc(&entry->references);
	tip_use_entry(entry, io);
	spin_unlock_irqrestore(&buffer->lock, flags);
	tip_copy_out(entry, io);
	tip_put_entry(entry);
	bio_endio(tip_bio(io));
	return true;
}

static inline struct tip_buffer *tip_buffer_of(struct shrinker *shrinker)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
	return container_of(shrinker, struct tip_buffer, own_shrinker);
#else
	return shrinker->private_data;
#endif
}

static inline unsigned long tip_count_pages(struct shrinker *shrinker, struct shrink_control *control)
{
	return atomic_long_read(&tip_buffer_of(shrinker)->pages);
}

static inline unsigned long tip_reclaim_pages(struct shrinker *shrinker, struct shrink_control *control)
{
	struct tip_buffer *buffer = tip_buffer_of(shrinker);
	unsigned long freed = 0, pages = 1;

	for (; pages && freed < control->nr_to_scan; freed += pages)
		pages = tip_drop_oldest(buffer, false, &buffer->counts.reclaimed);
	return freed ?: SHRINK_STOP;
}

static inline bool tip_add_shrinker(struct tip_buffer *buffer)
{
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
	buffer->shrinker = &buffer->own_shrinker;
#else
	buffer->shrinker = shrinker_alloc(0, "dm-tip");
	if (!buffer->shrinker)
		return false;
	buffer->shrinker->private_data = buffer;
#endif
	buffer->shrinker->count_objects = tip_count_pages;
	buffer->shrinker->scan_objects = tip_reclaim_pages;
	/* Its pages are only guesses, so they go sooner than others that a disk could bring back. */
	buffer->shrinker->seeks = 1;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
	return !register_shrinker(buffer->shrinker, "dm-tip");
#else
	shrinker_register(buffer->shrinker);
	return true;
#endif
}

static inline struct tip_buffer *tip_new_buffer(struct dm_table *table, unsigned int size_kb)
{
	struct tip_buffer *buffer = kzalloc(sizeof(*buffer), GFP_KERNEL);

	if (!buffer)
		return NULL;
	buffer->table = table;
	buffer->size_kb = size_kb;
	spin_lock_init(&buffer->lock);
	INIT_LIST_HEAD(&buffer->by_age);
	INIT_DELAYED_WORK(&buffer->expiry, tip_expire);
	if (!tip_add_shrinker(buffer)) {
		kfree(buffer);
		return NULL;
	}
	list_add(&buffer->link, &tip_buffers);
	return buffer;
}

/* A table's buffer, which is made with this size if it has none yet. */
static inline struct tip_buffer *tip_get_buffer(struct dm_table *table, unsigned int size_kb)
{
	struct tip_buffer *buffer = NULL, *other;

	mutex_lock(&tip_buffers_lock);
	list_for_each_entry(other, &tip_buffers, link)
		if (other->table == table)
			buffer = other;
	if (!buffer)
		buffer = tip_new_buffer(table, size_kb);
	if (buffer)
		buffer->segments++;
	mutex_unlock(&tip_buffers_lock);
	return buffer;
}

static inline void tip_put_buffer(struct tip_buffer *buffer)
{
	bool last;

	mutex_lock(&tip_buffers_lock);
	last = !--buffer->segments;
	if (last)
		list_del(&buffer->link);
	mutex_unlock(&tip_buffers_lock);
	if (!last)
		return;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 7, 0)
	unregister_shrinker(buffer->shrinker);
#else
	shrinker_free(buffer->shrinker);
#endif
	cancel_delayed_work_sync(&buffer->expiry);
	tip_empty_buffer(buffer);
	WARN_ON(atomic_long_read(&buffer->pages));
	kfree(buffer);
}

#endif
