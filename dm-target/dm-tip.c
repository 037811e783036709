// SPDX-License-Identifier: GPL-2.0-only
/*
 * A striping target with a queue for each disk, in which tagged prefetches
 * wait so that demand reads do not have to. Its layout is dm-stripe's, and
 * it keeps no metadata. It may have a buffer for direct reads too.
 */
#include <linux/blkdev.h>
#include <linux/ioprio.h>
#include <linux/module.h>
#include <linux/slab.h>
#include <linux/version.h>

#include "dm-tip-buffer.h"
#include "dm-tip-disk.h"

#define DM_MSG_PREFIX "tip"

/* The I/O priority of a prefetch. Its data bits set it apart from "ionice -c3". */
#define TIP_TAG			(IOPRIO_CLASS_IDLE << IOPRIO_CLASS_SHIFT | 0x1748)
/* That of a read which fills the buffer as a prefetch does, but is not held. */
#define TIP_URGENT_TAG		(TIP_TAG + 1)
#define TIP_MIN_BUFFER_KB	1024
#define TIP_MAX_BUFFER_KB	1048576
#define TIP_MAX_DISKS		1024
/* As in dm-stripe, a disk raises an event for its first failures only. */
#define TIP_EVENT_FAILURES	15

static const struct tip_tunables tip_defaults = {
	.depth = 5,
	.deadline_ms = 10000,
	.queue_limit = 4096,
};

struct tip_target {
	struct dm_target *ti;
	struct tip_tunables tunables;
	struct tip_buffer *buffer;
	struct work_struct event;
	u32 chunk_sectors;
	sector_t disk_sectors;
	unsigned int count;
	struct tip_disk disks[];
};

#define tip_for_each_disk(disk, tt) \
	for ((disk) = (tt)->disks; (disk) < (tt)->disks + (tt)->count; (disk)++)

static bool tip_set_number(unsigned int *tunable, const char *text, unsigned int most)
{
	unsigned int value;

	if (kstrtouint(text, 10, &value) || !value || value > most)
		return false;
	WRITE_ONCE(*tunable, value);
	return true;
}

/* Returns what is wrong, or NULL. */
static char *tip_tune(struct tip_tunables *tunables, const char *key, const char *value)
{
	if (!strcasecmp(key, "depth")) {
		if (!tip_set_number(&tunables->depth, value, 1024))
			return "depth must be from 1 to 1024";
	} else if (!strcasecmp(key, "deadline_ms")) {
		if (!tip_set_number(&tunables->deadline_ms, value, 60000))
			return "deadline_ms must be from 1 to 60000";
	} else if (!strcasecmp(key, "queue_limit")) {
		if (!tip_set_number(&tunables->queue_limit, value, 16384))
			return "queue_limit must be from 1 to 16384";
	} else if (!strcasecmp(key, "order")) {
		if (strcasecmp(value, "scan") && strcasecmp(value, "fifo"))
			return "order must be scan or fifo";
		WRITE_ONCE(tunables->fifo, !strcasecmp(value, "fifo"));
	} else if (!strcasecmp(key, "buffer_kb")) {
		if (!tip_set_number(&tunables->buffer_kb, value, TIP_MAX_BUFFER_KB) ||
		    tunables->buffer_kb < TIP_MIN_BUFFER_KB)
			return "buffer_kb must be from " __stringify(TIP_MIN_BUFFER_KB)
				" to " __stringify(TIP_MAX_BUFFER_KB);
	} else {
		return "Unknown option; use depth, order, deadline_ms, queue_limit or buffer_kb";
	}
	return NULL;
}

static char *tip_parse_options(struct tip_tunables *tunables, unsigned int argc, char **argv)
{
	unsigned int count, i;
	char *error = NULL;

	if (!argc)
		return NULL;
	if (kstrtouint(argv[0], 10, &count) || count != argc - 1 || count % 2)
		return "After the disks, give the number of further words, then names and values";
	for (i = 1; i < argc && !error; i += 2)
		error = tip_tune(tunables, argv[i], argv[i + 1]);
	return error;
}

static char *tip_check_shape(sector_t sectors, unsigned int argc, char **argv,
			     unsigned int *count, u32 *chunk_sectors)
{
	if (argc < 2)
		return "Give the number of disks and the chunk size";
	if (kstrtouint(argv[0], 10, count) || !*count || *count > TIP_MAX_DISKS)
		return "The number of disks must be from 1 to " __stringify(TIP_MAX_DISKS);
	if (kstrtouint(argv[1], 10, chunk_sectors) || !*chunk_sectors)
		return "The chunk size must be a positive number of sectors";
	if (sector_div(sectors, *count))
		return "The length is not a multiple of the number of disks";
	if (sector_div(sectors, *chunk_sectors))
		return "Each disk's share is not a multiple of the chunk size";
	if (argc < 2 + 2 * *count)
		return "Give a device and an offset for each disk";
	return NULL;
}

static void tip_raise_event(struct work_struct *work)
{
	dm_table_event(container_of(work, struct tip_target, event)->ti->table);
}

static void tip_dtr(struct dm_target *ti)
{
	struct tip_target *tt = ti->private;
	struct tip_disk *disk;

	flush_work(&tt->event);
	if (tt->buffer)
		tip_put_buffer(tt->buffer);
	tip_for_each_disk(disk, tt) {
		cancel_delayed_work_sync(&disk->work);
		dm_put_device(ti, disk->dev);
	}
	kvfree(tt);
}

static int tip_add_disk(struct tip_target *tt, char **argv)
{
	struct tip_disk *disk = &tt->disks[tt->count];
	struct dm_target *ti = tt->ti;
	unsigned long long start;
	int r;

	if (kstrtoull(argv[1], 10, &start)) {
		ti->error = "A disk's offset must be a number of sectors";
		return -EINVAL;
	}
	r = dm_get_device(ti, argv[0], dm_table_get_mode(ti->table), &disk->dev);
	if (r) {
		ti->error = "A disk does not exist, or is in use";
		return r;
	}
	disk->start = start;
	tip_init_disk(disk, &tt->tunables);
	tt->count++;
	return 0;
}

static int tip_add_buffer(struct tip_target *tt)
{
	tt->buffer = tip_get_buffer(tt->ti->table, tt->tunables.buffer_kb);
	if (!tt->buffer) {
		tt->ti->error = "Cannot allocate the buffer";
		return -ENOMEM;
	}
	if (tt->buffer->size_kb != tt->tunables.buffer_kb) {
		tt->ti->error = "The segments share one buffer, so give each the same buffer_kb";
		return -EINVAL;
	}
	return 0;
}

/*
 * <#disks> <chunk sectors> [<device> <offset>]+ [<#words> [<name> <value>]*]
 *
 *   depth <n>        hold prefetches while a disk has n requests outstanding
 *   order scan|fifo  the order in which they leave
 *   deadline_ms <n>  hold none for longer
 *   queue_limit <n>  hold no more for one disk
 *   buffer_kb <n>    keep up to so much for direct readers
 */
static int tip_ctr(struct dm_target *ti, unsigned int argc, char **argv)
{
	struct tip_tunables tunables = tip_defaults;
	struct tip_target *tt;
	unsigned int count;
	u32 chunk_sectors;
	char *error;
	int r;

	error = tip_check_shape(ti->len, argc, argv, &count, &chunk_sectors);
	if (!error)
		error = tip_parse_options(&tunables, argc - 2 - 2 * count, argv + 2 + 2 * count);
	if (error) {
		ti->error = error;
		return -EINVAL;
	}

	tt = kvzalloc(struct_size(tt, disks, count), GFP_KERNEL);
	if (!tt) {
		ti->error = "Cannot allocate the disks' queues";
		return -ENOMEM;
	}
	tt->ti = ti;
	tt->tunables = tunables;
	tt->chunk_sectors = chunk_sectors;
	tt->disk_sectors = div_u64(ti->len, count);
	INIT_WORK(&tt->event, tip_raise_event);

	ti->private = tt;
	ti->num_flush_bios = count;
	ti->num_discard_bios = count;
	ti->num_secure_erase_bios = count;
	ti->num_write_zeroes_bios = count;
	ti->per_io_data_size = sizeof(struct tip_io);
	ti->accounts_remapped_io = true;

	/* One disk has no chunks to split at. For a linear segment of odd length they are one sector. */
	r = count > 1 ? dm_set_target_max_io_len(ti, chunk_sectors) : 0;
	while (!r && tt->count < count)
		r = tip_add_disk(tt, argv + 2 + 2 * tt->count);
	if (!r && tunables.buffer_kb)
		r = tip_add_buffer(tt);
	if (r)
		tip_dtr(ti);
	return r;
}

/* Where a sector of the target lies. */
struct tip_place {
	unsigned int disk;
	/* The start of its row of chunks on each disk, and its offset in its chunk. */
	sector_t row;
	u32 offset;
};

static struct tip_place tip_locate(struct tip_target *tt, sector_t sector)
{
	sector_t chunk = dm_target_offset(tt->ti, sector);
	struct tip_place place;

	place.offset = sector_div(chunk, tt->chunk_sectors);
	place.disk = sector_div(chunk, tt->count);
	place.row = chunk * tt->chunk_sectors;
	return place;
}

/* How many of one disk's sectors come before a sector of the target. */
static sector_t tip_sectors_before(struct tip_target *tt, unsigned int disk, sector_t sector)
{
	struct tip_place place = tip_locate(tt, sector);

	if (disk == place.disk)
		return place.row + place.offset;
	return place.row + (disk < place.disk ? tt->chunk_sectors : 0);
}

/* Each disk gets a copy of a bio that has no data, and takes its own share of the range. */
static int tip_map_range(struct tip_target *tt, struct bio *bio, unsigned int number)
{
	sector_t first = tip_sectors_before(tt, number, bio->bi_iter.bi_sector);
	sector_t end = tip_sectors_before(tt, number, bio_end_sector(bio));

	if (first == end) {
		bio_endio(bio);
		return DM_MAPIO_SUBMITTED;
	}
	bio_set_dev(bio, tt->disks[number].dev->bdev);
	bio->bi_iter.bi_sector = tt->disks[number].start + first;
	bio->bi_iter.bi_size = to_bytes(end - first);
	return DM_MAPIO_REMAPPED;
}

/* Notes a bio's sectors before it is remapped. */
static void tip_enter_buffer(struct tip_buffer *buffer, struct tip_io *io, struct bio *bio)
{
	io->first = bio->bi_iter.bi_sector;
	io->sectors = bio_sectors(bio);
	io->writes = op_is_write(bio_op(bio)) && io->sectors;
	if (io->writes)
		tip_invalidate(buffer, io);
}

/* Returns whether the buffer has taken over a read, which has been remapped. */
static bool tip_map_to_buffer(struct tip_buffer *buffer, struct tip_io *io, unsigned short priority)
{
	struct bio *bio = tip_bio(io);
	bool urgent = priority != TIP_TAG, fills;

	/* The buffer has no integrity data, and its fills cannot be polled for. */
	if (bio_op(bio) != REQ_OP_READ || bio->bi_opf & (REQ_INTEGRITY | REQ_POLLED))
		return false;
	io->tagged = priority == TIP_TAG || priority == TIP_URGENT_TAG;
	io->fill = NULL;
	io->awaited = false;
	fills = io->tagged && io->sectors && !(bio->bi_opf & (REQ_RAHEAD | REQ_META | REQ_NOWAIT));
	if (tip_read_from_buffer(buffer, io, fills, urgent))
		return true;
	if (!fills)
		return false;
	tip_prepare_fill(buffer, io);
	atomic64_inc(&io->disk->prefetch);
	if (urgent)
		tip_start(io);
	if (urgent || !tip_hold(io->disk, io, bio->bi_iter.bi_sector))
		dm_submit_bio_remap(bio, io->fill);
	return true;
}

static int tip_map(struct dm_target *ti, struct bio *bio)
{
	unsigned short priority = bio->bi_ioprio;
	struct tip_io *io = tip_io_in(bio);
	bool tagged = priority == TIP_TAG;
	struct tip_target *tt = ti->private;
	struct tip_place place;
	struct tip_disk *disk;

	io->start_ns = 0;
	io->readahead = bio->bi_opf & REQ_RAHEAD;
	/* A scheduler below could starve the idle class for seconds. */
	if (tagged || priority == TIP_URGENT_TAG)
		bio->bi_ioprio = IOPRIO_DEFAULT;
	if (unlikely(tt->buffer))
		tip_enter_buffer(tt->buffer, io, bio);

	if (bio->bi_opf & REQ_PREFLUSH) {
		io->disk = &tt->disks[dm_bio_get_target_bio_nr(bio)];
		bio_set_dev(bio, io->disk->dev->bdev);
		return DM_MAPIO_REMAPPED;
	}
	if (unlikely(bio_op(bio) == REQ_OP_DISCARD || bio_op(bio) == REQ_OP_SECURE_ERASE ||
		     bio_op(bio) == REQ_OP_WRITE_ZEROES)) {
		io->disk = &tt->disks[dm_bio_get_target_bio_nr(bio)];
		return tip_map_range(tt, bio, io->disk - tt->disks);
	}

	place = tip_locate(tt, bio->bi_iter.bi_sector);
	disk = &tt->disks[place.disk];
	io->disk = disk;
	bio_set_dev(bio, disk->dev->bdev);
	bio->bi_iter.bi_sector = disk->start + place.row + place.offset;

	if (unlikely(tt->buffer) && tip_map_to_buffer(tt->buffer, io, priority))
		return DM_MAPIO_SUBMITTED;
	if (tagged && bio_op(bio) == REQ_OP_READ && io->readahead &&
	    !(bio->bi_opf & (REQ_META | REQ_NOWAIT))) {
		atomic64_inc(&disk->prefetch);
		io->fill = NULL;
		if (tip_hold(disk, io, bio->bi_iter.bi_sector))
			return DM_MAPIO_SUBMITTED;
	} else {
		tip_start_demand(io);
	}
	return DM_MAPIO_REMAPPED;
}

static int tip_end_io(struct dm_target *ti, struct bio *bio, blk_status_t *error)
{
	struct tip_target *tt = ti->private;
	struct tip_io *io = tip_io_in(bio);

	if (io->start_ns)
		tip_end(io);
	if (unlikely(tt->buffer) && io->writes)
		tip_invalidate(tt->buffer, io);
	/* Readahead may fail for want of resources, and is tried again by whoever needs it. */
	if (likely(!*error) || io->readahead || *error == BLK_STS_NOTSUPP || *error == BLK_STS_AGAIN)
		return DM_ENDIO_DONE;
	if (tt->buffer)
		tip_empty_buffer(tt->buffer);
	if (atomic64_inc_return(&io->disk->failed) < TIP_EVENT_FAILURES)
		queue_work(tip_workqueue, &tt->event);
	return DM_ENDIO_DONE;
}

static void tip_presuspend(struct dm_target *ti)
{
	struct tip_target *tt = ti->private;
	struct tip_disk *disk;

	tip_for_each_disk(disk, tt)
		tip_set_holding(disk, false);
}

/* While the device is suspended, its disks may be written to in other ways. */
static void tip_postsuspend(struct dm_target *ti)
{
	struct tip_target *tt = ti->private;

	if (tt->buffer)
		tip_empty_buffer(tt->buffer);
}

static void tip_resume(struct dm_target *ti)
{
	struct tip_target *tt = ti->private;
	struct tip_disk *disk;

	tip_for_each_disk(disk, tt)
		tip_set_holding(disk, true);
}

/*
 * The word "buffer", and these in bytes. They are the same in each of a table's segments.
 *
 *   size, used, peak  its bound, what it holds now, and the most that it has held
 *   filled, refused   tagged reads that it took, and those that found no room
 *   hit               untagged reads that it answered
 *   wasted            dropped unread, for room or for age
 *   invalidated       the same for a write, an error or a suspend
 *   reclaimed         the same for lack of memory
 */
static unsigned int tip_buffer_status(struct tip_buffer *buffer, char *result, unsigned int sz,
				      unsigned int maxlen)
{
	struct tip_buffer_counts counts;
	u64 peak;

	spin_lock_irq(&buffer->lock);
	counts = buffer->counts;
	peak = buffer->peak_pages;
	spin_unlock_irq(&buffer->lock);
	DMEMIT(" buffer size=%llu used=%llu peak=%llu", (u64)buffer->size_kb << 10,
	       (u64)atomic_long_read(&buffer->pages) << PAGE_SHIFT, peak << PAGE_SHIFT);
	DMEMIT(" filled=%llu refused=%llu hit=%llu", counts.filled << SECTOR_SHIFT,
	       counts.refused << SECTOR_SHIFT, counts.hit << SECTOR_SHIFT);
	DMEMIT(" wasted=%llu invalidated=%llu reclaimed=%llu", counts.wasted << SECTOR_SHIFT,
	       counts.invalidated << SECTOR_SHIFT, counts.reclaimed << SECTOR_SHIFT);
	return sz;
}

/*
 * The table is as it was given, with the options that differ from the defaults. The status is
 * <#disks>, and then for each its device and these counts, as <name>=<value>:
 *
 *   queued, outstanding  prefetches held now, and requests at the disk
 *   demand, prefetch     requests that were not tagged, and those that were
 *   promoted, expired    prefetches that left early, for a waiter or at the deadline
 *   overflowed           prefetches that found the queue full
 *   failed               errors, not counting readahead
 *   completed, busy_us   requests that ended, and the time that the disk had any
 *   service_us           the one divided by the other
 *
 * The buffer's counts follow, if there is one.
 */
static void tip_status(struct dm_target *ti, status_type_t type, unsigned int status_flags,
		       char *result, unsigned int maxlen)
{
	struct tip_target *tt = ti->private;
	struct tip_tunables now = data_race(tt->tunables);
	unsigned int sz = 0, changed;
	struct tip_disk *disk;

	switch (type) {
	case STATUSTYPE_INFO:
		DMEMIT("%u", tt->count);
		tip_for_each_disk(disk, tt) {
			u64 busy_us = div_u64(atomic64_read(&disk->busy_ns), NSEC_PER_USEC);
			u64 completed = atomic64_read(&disk->completed);

			DMEMIT(" %s queued=%u outstanding=%d demand=%lld prefetch=%lld",
			       disk->dev->name, READ_ONCE(disk->queued),
			       atomic_read(&disk->outstanding), atomic64_read(&disk->demand),
			       atomic64_read(&disk->prefetch));
			DMEMIT(" promoted=%llu expired=%llu overflowed=%llu failed=%lld",
			       data_race(disk->promoted), data_race(disk->expired),
			       data_race(disk->overflowed), atomic64_read(&disk->failed));
			DMEMIT(" completed=%llu busy_us=%llu service_us=%llu", completed, busy_us,
			       completed ? div64_u64(busy_us, completed) : 0);
		}
		if (tt->buffer)
			sz = tip_buffer_status(tt->buffer, result, sz, maxlen);
		break;
	case STATUSTYPE_TABLE:
		DMEMIT("%u %u", tt->count, tt->chunk_sectors);
		tip_for_each_disk(disk, tt)
			DMEMIT(" %s %llu", disk->dev->name, (unsigned long long)disk->start);
		changed = (now.depth != tip_defaults.depth) + now.fifo + !!now.buffer_kb +
			  (now.deadline_ms != tip_defaults.deadline_ms) +
			  (now.queue_limit != tip_defaults.queue_limit);
		if (changed)
			DMEMIT(" %u", 2 * changed);
		if (now.depth != tip_defaults.depth)
			DMEMIT(" depth %u", now.depth);
		if (now.fifo)
			DMEMIT(" order fifo");
		if (now.deadline_ms != tip_defaults.deadline_ms)
			DMEMIT(" deadline_ms %u", now.deadline_ms);
		if (now.queue_limit != tip_defaults.queue_limit)
			DMEMIT(" queue_limit %u", now.queue_limit);
		if (now.buffer_kb)
			DMEMIT(" buffer_kb %u", now.buffer_kb);
		break;
	case STATUSTYPE_IMA:
		DMEMIT_TARGET_NAME_VERSION(ti->type);
		DMEMIT(",stripes=%u,chunk_size=%u", tt->count, tt->chunk_sectors);
		tip_for_each_disk(disk, tt)
			DMEMIT(",device=%s,start=%llu", disk->dev->name,
			       (unsigned long long)disk->start);
		DMEMIT(";");
		break;
	}
}

/* <name> <value>, as in the table. */
static int tip_message(struct dm_target *ti, unsigned int argc, char **argv,
		       char *result, unsigned int maxlen)
{
	struct tip_target *tt = ti->private;
	char *error = "A message is the name of an option and its value";

	if (argc == 2 && !strcasecmp(argv[0], "buffer_kb"))
		error = "Only a new table changes buffer_kb; use `tip array attach --buffer`";
	else if (argc == 2)
		error = tip_tune(&tt->tunables, argv[0], argv[1]);
	if (!error)
		return 0;
	DMERR("%s", error);
	return -EINVAL;
}

static int tip_iterate_devices(struct dm_target *ti, iterate_devices_callout_fn fn, void *data)
{
	struct tip_target *tt = ti->private;
	struct tip_disk *disk;
	int r = 0;

	tip_for_each_disk(disk, tt) {
		r = fn(ti, disk->dev, disk->start, tt->disk_sectors, data);
		if (r)
			break;
	}
	return r;
}

static void tip_io_hints(struct dm_target *ti, struct queue_limits *limits)
{
	struct tip_target *tt = ti->private;
	unsigned int chunk_bytes, row_bytes;

	/* One disk stands in for a linear segment, which has no chunks to align to. */
	if (tt->count == 1)
		return;
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 17, 0)
	limits->chunk_sectors = tt->chunk_sectors;
#endif
	if (check_shl_overflow(tt->chunk_sectors, SECTOR_SHIFT, &chunk_bytes) ||
	    check_mul_overflow(chunk_bytes, tt->count, &row_bytes))
		return;
	limits->io_min = max(chunk_bytes, limits->physical_block_size);
	limits->io_opt = row_bytes;
}

static struct target_type tip_type = {
	.name			= "tip",
	.version		= {1, 1, 0},
	.features		= DM_TARGET_PASSES_INTEGRITY | DM_TARGET_NOWAIT,
	.module			= THIS_MODULE,
	.ctr			= tip_ctr,
	.dtr			= tip_dtr,
	.map			= tip_map,
	.end_io			= tip_end_io,
	.presuspend		= tip_presuspend,
	.presuspend_undo	= tip_resume,
	.postsuspend		= tip_postsuspend,
	.resume			= tip_resume,
	.status			= tip_status,
	.message		= tip_message,
	.iterate_devices	= tip_iterate_devices,
	.io_hints		= tip_io_hints,
};

static int __init dm_tip_init(void)
{
	int r;

	tip_workqueue = alloc_workqueue("dm-tip", WQ_MEM_RECLAIM | WQ_HIGHPRI | WQ_UNBOUND, 0);
	if (!tip_workqueue)
		return -ENOMEM;
	r = dm_register_target(&tip_type);
	if (r)
		destroy_workqueue(tip_workqueue);
	return r;
}

static void __exit dm_tip_exit(void)
{
	dm_unregister_target(&tip_type);
	destroy_workqueue(tip_workqueue);
}

module_init(dm_tip_init);
module_exit(dm_tip_exit);

MODULE_DESCRIPTION(DM_NAME " striping target with a prefetch queue for each disk");
MODULE_LICENSE("GPL");
