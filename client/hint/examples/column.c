/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Sums one column of a file that holds rows of bytes.
 *
 *   cc -Iclient/hint/include client/hint/examples/column.c -Ltarget/release -ltip_hint -o column
 *   LD_LIBRARY_PATH=target/release ./column FILE ROW_BYTES COLUMN
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <tip_hint.h>

int main(int argc, char **argv)
{
	int64_t row_bytes = argc == 4 ? atoll(argv[2]) : 0;
	int64_t column = argc == 4 ? atoll(argv[3]) : 0;
	struct stat status;
	uint64_t sum = 0;

	if (column < 0 || column >= row_bytes) {
		fprintf(stderr, "usage: %s FILE ROW_BYTES COLUMN\n", argv[0]);
		return 2;
	}
	int fd = open(argv[1], O_RDONLY);
	if (fd < 0 || fstat(fd, &status)) {
		perror(argv[1]);
		return 1;
	}

	struct tip_range cell = { .offset = column, .length = 1 };
	struct tip_stride rows = { .step = row_bytes, .count = status.st_size / row_bytes };
	struct tip_pattern pattern = {
		.ranges = &cell, .range_count = 1, .strides = &rows, .stride_count = 1,
	};
	int error = tip_hint(fd, &pattern);
	if (error)
		fprintf(stderr, "going on without a hint: %s\n", strerror(error));

	for (uint64_t row = 0; row < rows.count; row++) {
		unsigned char byte;

		if (pread(fd, &byte, 1, row * row_bytes + column) != 1) {
			perror(argv[1]);
			return 1;
		}
		sum += byte;
	}
	printf("%" PRIu64 "\n", sum);
	return 0;
}
