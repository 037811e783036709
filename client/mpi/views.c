// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Wraps MPI-IO through the profiling interface. The first read through a view discloses the rest of
 * that view, so a program that only writes gives no hints.
 *
 * In a collective read a few ranks may read for all, in long runs. The others' hints would fetch what
 * they never read, so such a read discloses the view only where each rank is known to read for itself.
 */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "layout.h"

#define EXPORT __attribute__((visibility("default")))
/* Files past this number get no hints. */
#define MAX_FILES 1024

static struct file {
	MPI_File handle;
	char *path;
	/* The view, from when it is set until its first read. */
	struct layout tile;
	int64_t extent;
	/* How many elementary types one tile holds. */
	int64_t elements;
	bool reads_alone;
	bool hinted;
} files[MAX_FILES];
static size_t file_count;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static struct file *find(MPI_File handle)
{
	for (size_t i = 0; i < file_count; i++)
		if (files[i].handle == handle)
			return &files[i];
	return NULL;
}

/* Hints can only be withdrawn all together, so they stay while another view has some. */
static void forget_view(struct file *file)
{
	bool withdraw = file->hinted;

	layout_free(&file->tile);
	file->hinted = false;
	for (size_t i = 0; i < file_count; i++)
		withdraw &= !files[i].hinted;
	if (withdraw)
		tip_hint_cancel();
}

/* `position` counts elementary types in the view. NULL stands for the file pointer. */
static void disclose(struct file *file, const MPI_Offset *position)
{
	struct layout *tile = &file->tile;
	MPI_Offset at = position ? *position : 0, start, size;

	/* Libraries differ on where a lower bound puts a tile, so ask where its first element is. */
	if ((!position && PMPI_File_get_position(file->handle, &at)) ||
	    PMPI_File_get_byte_offset(file->handle, at - at % file->elements, &start) ||
	    PMPI_File_get_size(file->handle, &size))
		return;
	layout_shift(tile, start - tile->ranges[0].offset);
	layout_repeat(tile, file->extent, (size - start + file->extent - 1) / file->extent);
	/* A view without gaps says nothing about which part this rank reads. */
	if (!tile->failed && (tile->count > 1 || tile->depth)) {
		struct tip_pattern pattern = { tile->ranges, tile->count, tile->strides, tile->depth, 1 };

		file->hinted = !tip_hint_path(file->path, &pattern);
	}
}

static bool has_hint(MPI_Info info, const char *key, const char *wanted)
{
	char value[16];
	int found = 0;

	return !PMPI_Info_get(info, key, sizeof(value) - 1, value, &found) && found && !strcasecmp(value, wanted);
}

/* Whether this rank does its own part of a collective read. It asks no other rank. */
static bool reads_alone(MPI_File handle)
{
	bool alone = false;
	MPI_Group group;
	MPI_Info info;
	int ranks = 0;

	if (!PMPI_File_get_group(handle, &group)) {
		PMPI_Group_size(group, &ranks);
		PMPI_Group_free(&group);
	}
	if (!PMPI_File_get_info(handle, &info)) {
		alone = has_hint(info, "romio_cb_read", "disable");
		PMPI_Info_free(&info);
	}
	return alone || ranks == 1;
}

static int64_t size_of(MPI_Datatype type)
{
	MPI_Count size = 0;

	PMPI_Type_size_x(type, &size);
	return size;
}

/* A prefix such as "ufs:" names the file system's driver, unless the file has it in its name. */
static char *path_of(const char *name)
{
	size_t prefix = strcspn(name, ":/");
	char *path = realpath(name, NULL);

	return path || name[prefix] != ':' ? path : realpath(name + prefix + 1, NULL);
}

static void before_read(MPI_File handle, const MPI_Offset *position, bool collective)
{
	struct file *file;

	pthread_mutex_lock(&lock);
	file = find(handle);
	if (file && file->tile.count && (!collective || file->reads_alone)) {
		disclose(file, position);
		layout_free(&file->tile);
	}
	pthread_mutex_unlock(&lock);
}

EXPORT int MPI_File_open(MPI_Comm group, const char *name, int mode, MPI_Info info, MPI_File *handle)
{
	int result = PMPI_File_open(group, name, mode, info, handle);
	char *path = result ? NULL : path_of(name);

	pthread_mutex_lock(&lock);
	if (path && file_count < MAX_FILES)
		files[file_count++] = (struct file){ .handle = *handle, .path = path };
	else
		free(path);
	pthread_mutex_unlock(&lock);
	return result;
}

EXPORT int MPI_File_close(MPI_File *handle)
{
	struct file *file;

	pthread_mutex_lock(&lock);
	file = handle ? find(*handle) : NULL;
	if (file) {
		forget_view(file);
		free(file->path);
		*file = files[--file_count];
	}
	pthread_mutex_unlock(&lock);
	return PMPI_File_close(handle);
}

EXPORT int MPI_File_set_view(MPI_File handle, MPI_Offset start, MPI_Datatype element, MPI_Datatype tile,
			     const char *representation, MPI_Info info)
{
	int result = PMPI_File_set_view(handle, start, element, tile, representation, info);
	struct file *file;

	pthread_mutex_lock(&lock);
	file = result ? NULL : find(handle);
	if (file) {
		forget_view(file);
		file->extent = extent_of(tile);
		file->elements = size_of(element) > 0 ? size_of(tile) / size_of(element) : 0;
		file->reads_alone = reads_alone(handle);
		if (start >= 0 && file->extent > 0 && file->elements > 0 && !strcasecmp(representation, "native"))
			file->tile = layout_of(tile);
	}
	pthread_mutex_unlock(&lock);
	return result;
}

/* A call ends in a status, in a request, or in nothing if it begins a split read. */
#define TAKE_STATUS , MPI_Status *outcome
#define TAKE_REQUEST , MPI_Request *outcome
#define TAKE_NOTHING
#define PASS_STATUS , outcome
#define PASS_REQUEST , outcome
#define PASS_NOTHING

#define WRAP_ONE(name, Count, collective, ending)                                                   \
	EXPORT int name(MPI_File handle, void *buffer, Count count, MPI_Datatype type TAKE_##ending) \
	{                                                                                           \
		before_read(handle, NULL, collective);                                              \
		return P##name(handle, buffer, count, type PASS_##ending);                          \
	}

#define WRAP_ONE_AT(name, Count, collective, ending)                                                \
	EXPORT int name(MPI_File handle, MPI_Offset at, void *buffer, Count count,                  \
			MPI_Datatype type TAKE_##ending)                                             \
	{                                                                                           \
		before_read(handle, &at, collective);                                               \
		return P##name(handle, at, buffer, count, type PASS_##ending);                      \
	}

/* MPI 4 adds a form of each call with a large count. */
#if MPI_VERSION >= 4
#define WRAP(ONE, name, collective, ending) \
	ONE(name, int, collective, ending) ONE(name##_c, MPI_Count, collective, ending)
#else
#define WRAP(ONE, name, collective, ending) ONE(name, int, collective, ending)
#endif

WRAP(WRAP_ONE, MPI_File_read, false, STATUS)
WRAP(WRAP_ONE, MPI_File_iread, false, REQUEST)
WRAP(WRAP_ONE, MPI_File_read_all, true, STATUS)
WRAP(WRAP_ONE, MPI_File_iread_all, true, REQUEST)
WRAP(WRAP_ONE, MPI_File_read_all_begin, true, NOTHING)
WRAP(WRAP_ONE_AT, MPI_File_read_at, false, STATUS)
WRAP(WRAP_ONE_AT, MPI_File_iread_at, false, REQUEST)
WRAP(WRAP_ONE_AT, MPI_File_read_at_all, true, STATUS)
WRAP(WRAP_ONE_AT, MPI_File_iread_at_all, true, REQUEST)
WRAP(WRAP_ONE_AT, MPI_File_read_at_all_begin, true, NOTHING)
