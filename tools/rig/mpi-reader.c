// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * An MPI program that knows nothing of tip. Each rank sets a view of 8 KiB pieces, and reads it one
 * piece at a time. It prints the number of pieces and their checksum.
 *
 * Usage: mpi-reader FILE VIEW [PIECES [CALL]], where VIEW is nested, subarray, darray, indexed, struct
 * or distant, and PIECES is how many each rank reads before it waits for FILE.go to exist. CALL is
 * how it reads the first: nonblocking, large, collective, or split with collective buffering off.
 */
#include <mpi.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PIECE 8192

/* MPICH takes a name with a colon only after the name of a driver. */
#ifdef MPICH
#define DRIVER "ufs:"
#else
#define DRIVER ""
#endif

static MPI_Datatype make_view(const char *kind, MPI_Datatype piece, int rank, int ranks)
{
	int sizes[] = { 4, 8 * ranks, 9 }, parts[] = { 2, 3, 1 }, starts[] = { 1, 8 * rank, 4 };
	int ways[] = { MPI_DISTRIBUTE_NONE, MPI_DISTRIBUTE_CYCLIC, MPI_DISTRIBUTE_BLOCK };
	int blocks[] = { MPI_DISTRIBUTE_DFLT_DARG, 3, MPI_DISTRIBUTE_DFLT_DARG }, grid[] = { 1, 2, 9 };
	int lengths[] = { 1, 2, 1 }, places[] = { 3 + 100 * rank, 20 + 100 * rank, 71 + 100 * rank };
	MPI_Aint at[] = { rank * 9 * PIECE, (40 + rank * 9) * PIECE };
	MPI_Datatype inner, outer, view, members[2] = { piece };

	MPI_Type_vector(8, 1, 9 * ranks, piece, &inner);
	if (!strcmp(kind, "distant")) {
		/* Its lower bound is past its extent. */
		at[0] = (90 + 4 * rank) * PIECE;
		MPI_Type_create_hindexed_block(1, 1, at, piece, &outer);
		MPI_Type_create_resized(outer, at[0], 29 * PIECE, &view);
		MPI_Type_commit(&view);
		return view;
	} else if (!strcmp(kind, "subarray")) {
		MPI_Type_create_subarray(3, sizes, parts, starts, MPI_ORDER_C, piece, &outer);
	} else if (!strcmp(kind, "darray")) {
		MPI_Type_create_darray(18, 13 * rank, 3, sizes, ways, blocks, grid, MPI_ORDER_C, piece, &outer);
	} else if (!strcmp(kind, "indexed")) {
		MPI_Type_indexed(3, lengths, places, piece, &outer);
	} else if (!strcmp(kind, "struct")) {
		members[1] = inner;
		MPI_Type_create_struct(2, lengths, at, members, &outer);
	} else {
		MPI_Type_create_hvector(4, 1, 101 * ranks * PIECE, inner, &view);
		MPI_Type_create_hindexed_block(1, 1, at, view, &outer);
	}
	MPI_Type_create_resized(outer, 0, 509 * ranks * PIECE, &view);
	MPI_Type_commit(&view);
	return view;
}

static void read_piece(MPI_File file, MPI_Offset at, void *to, MPI_Datatype piece, const char *call)
{
	MPI_Request request;

	if (!strcmp(call, "nonblocking")) {
		MPI_File_iread_at(file, at, to, 1, piece, &request);
		MPI_Wait(&request, MPI_STATUS_IGNORE);
	} else if (!strcmp(call, "split")) {
		MPI_File_read_at_all_begin(file, at, to, 1, piece);
		MPI_File_read_at_all_end(file, to, MPI_STATUS_IGNORE);
	} else if (!strcmp(call, "collective")) {
		MPI_File_read_at_all(file, at, to, 1, piece, MPI_STATUS_IGNORE);
#if MPI_VERSION >= 4
	} else if (!strcmp(call, "large")) {
		MPI_File_read_at_c(file, at, to, 1, piece, MPI_STATUS_IGNORE);
#endif
	} else {
		MPI_File_read_at(file, at, to, 1, piece, MPI_STATUS_IGNORE);
	}
}

int main(int argc, char **argv)
{
	uint64_t words[PIECE / 8], own[2] = { 0 }, all[2];
	MPI_Offset size, next;
	MPI_Datatype piece;
	MPI_File file;
	int rank, ranks;
	const char *call = argc > 4 ? argv[4] : "";
	char name[4096], go[4096];
	MPI_Info info;

	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &ranks);
	MPI_Info_create(&info);
	if (!strcmp(call, "split"))
		MPI_Info_set(info, "romio_cb_read", "disable");
	if (argc < 3)
		return MPI_Abort(MPI_COMM_WORLD, 2);
	snprintf(name, sizeof(name), "%s%s", strchr(argv[1], ':') ? DRIVER : "", argv[1]);
	if (MPI_File_open(MPI_COMM_WORLD, name, MPI_MODE_RDONLY, info, &file))
		return MPI_Abort(MPI_COMM_WORLD, 1);
	snprintf(go, sizeof(go), "%s.go", argv[1]);
	MPI_Type_contiguous(PIECE, MPI_BYTE, &piece);
	MPI_Type_commit(&piece);
	MPI_File_get_size(file, &size);
	MPI_File_set_view(file, 0, piece, make_view(argv[2], piece, rank, ranks), "native", MPI_INFO_NULL);
	while (!MPI_File_get_byte_offset(file, own[0], &next) && next + PIECE <= size) {
		bool waits = argc > 3 && own[0] == strtoull(argv[3], NULL, 10);

		if (waits) {
			MPI_Barrier(MPI_COMM_WORLD);
			if (!rank && puts("waiting") >= 0)
				fflush(stdout);
		}
		while (waits && access(go, F_OK))
			usleep(10000);
		read_piece(file, own[0], words, piece, own[0] ? "" : call);
		own[0]++;
		for (size_t i = 0; i < PIECE / 8; i++)
			own[1] = own[1] * 31 + words[i];
	}
	MPI_Reduce(own, all, 2, MPI_UINT64_T, MPI_SUM, 0, MPI_COMM_WORLD);
	if (!rank)
		printf("%llu %016llx\n", (unsigned long long)all[0], (unsigned long long)all[1]);
	MPI_File_close(&file);
	return MPI_Finalize();
}
