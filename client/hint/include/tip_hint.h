/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Disclose a program's future reads to tip. Link with -ltip_hint.
 *
 * Give hints in the order of the reads, as early as they are known. They speak for the whole
 * process and for its children. A hint needs no privilege and never blocks. Without a daemon it
 * does nothing, and a wrong one never changes what a read returns. All functions are thread-safe.
 */
#ifndef TIP_HINT_H
#define TIP_HINT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* One read, in bytes. Whatever lies past the end of the file is ignored. */
struct tip_range {
	uint64_t offset;
	uint64_t length;
};

/* A loop of `count` turns, each `step` bytes further on. A negative step runs backward. */
struct tip_stride {
	int64_t step;
	uint64_t count;
};

/* Fields that are left zero mean: the whole file, no strides, one pass. */
struct tip_pattern {
	const struct tip_range *ranges;   /* the reads of the innermost turn, in order */
	size_t range_count;               /* at most 1,048,576 */
	const struct tip_stride *strides; /* the loops around them, innermost first */
	size_t stride_count;              /* at most 4 */
	uint64_t passes;                  /* how many times the whole is read */
};

/*
 * Disclose reads of a file that is open for reading, or of one that is not open yet. A NULL
 * pattern is the whole file. Nothing is kept after the call, and the descriptor may be closed.
 *
 * They return 0, whether or not a daemon is listening, or an error number:
 *   E2BIG         too many ranges or strides
 *   EOVERFLOW     an offset below 0 or above 2^63 - 1, or more than 2^64 reads
 *   ENAMETOOLONG  an absolute path of more than 4,095 bytes
 *   EBADF         a negative descriptor
 *   EINVAL        a NULL array with a count, or a NULL or empty path
 */
int tip_hint(int fd, const struct tip_pattern *pattern);
int tip_hint_path(const char *path, const struct tip_pattern *pattern);

/* Withdraw all of this process's hints. */
void tip_hint_cancel(void);

#ifdef __cplusplus
}
#endif

#endif
