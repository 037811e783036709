/* lmdb-reader FOLDER KEYS READS: reads random keys, and prints a checksum. With 0 reads it fills the store. */
#include <lmdb.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define VALUE_BYTES 200

static void check(int error)
{
	if (error) {
		fprintf(stderr, "lmdb-reader: %s\n", mdb_strerror(error));
		exit(1);
	}
}

int main(int argc, char **argv)
{
	unsigned char filler[VALUE_BYTES];
	size_t number, keys, reads;
	MDB_val key = { sizeof(number), &number }, value;
	uint64_t sum = 0;
	MDB_env *store;
	MDB_txn *transaction;
	MDB_dbi table;

	if (argc != 4 || !(keys = atol(argv[2]))) {
		fputs("usage: lmdb-reader FOLDER KEYS READS\n", stderr);
		return 2;
	}
	reads = atol(argv[3]);
	check(mdb_env_create(&store));
	check(mdb_env_set_mapsize(store, 1UL << 30));
	check(mdb_env_open(store, argv[1], reads ? MDB_RDONLY : 0, 0644));
	check(mdb_txn_begin(store, NULL, reads ? MDB_RDONLY : 0, &transaction));
	check(mdb_dbi_open(transaction, NULL, MDB_INTEGERKEY, &table));
	for (number = 0; !reads && number < keys; number++) {
		value = (MDB_val){ VALUE_BYTES, memset(filler, number % 251, VALUE_BYTES) };
		check(mdb_put(transaction, table, &key, &value, MDB_APPEND));
	}
	srand48(1);
	while (reads--) {
		number = lrand48() % keys;
		check(mdb_get(transaction, table, &key, &value));
		sum = sum * 31 + ((unsigned char *)value.mv_data)[VALUE_BYTES - 1];
	}
	check(mdb_txn_commit(transaction));
	mdb_env_close(store);
	printf("%016llx\n", (unsigned long long)sum);
	return 0;
}
