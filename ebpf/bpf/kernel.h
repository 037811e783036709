/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The kernel's types, cut down to the fields in use, and all that differs between kernels.
 * The loader relocates each field against the running kernel's BTF.
 */
#pragma once

typedef unsigned char u8, __u8;
typedef unsigned short u16, __u16, __be16;
typedef unsigned int u32, __u32, __be32, __wsum;
typedef unsigned long long u64, __u64;
typedef short __s16;
typedef int __s32;
typedef long long s64, __s64;
typedef _Bool bool;
enum { false, true };

enum bpf_map_type {
	BPF_MAP_TYPE_HASH = 1,
	BPF_MAP_TYPE_ARRAY = 2,
	BPF_MAP_TYPE_PERCPU_ARRAY = 6,
	BPF_MAP_TYPE_LRU_HASH = 9,
	BPF_MAP_TYPE_RINGBUF = 27,
	BPF_MAP_TYPE_TASK_STORAGE = 29,
};

#define BPF_ANY 0
#define BPF_NOEXIST 1
#define BPF_F_NO_PREALLOC 1
#define BPF_LOCAL_STORAGE_GET_F_CREATE 1
#define BPF_RB_NO_WAKEUP 1
#define BPF_RB_FORCE_WAKEUP 2
#define BPF_RB_AVAIL_DATA 0
#define BPF_RB_CONS_POS 2
#define BPF_RB_PROD_POS 3

#define NAME_BYTES 16
#define FMODE_READ 1
#define IOCB_WRITE (1 << 18)
#define PF_MEMALLOC 0x800
#define TASK_UNINTERRUPTIBLE 2
/* A read is operation 0. */
#define REQ_OP_MASK 0xff
#define VM_FAULT_NOPAGE 0x100
#define S_ISREG(mode) (((mode) & 0170000) == 0100000)
#define BTRFS_SUPER_MAGIC 0x9123683e
#define OVERLAYFS_SUPER_MAGIC 0x794c7630

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct pt_regs {
#if defined(__TARGET_ARCH_x86)
	unsigned long di, si, dx, r10, orig_ax;
#define SYSCALL_NUMBER(r) (r)->orig_ax
#define SYS_READ 0
#define SYS_PREAD 17
#define SYS_GETDENTS 217
#define IS_READV(call) ((call) == 19 || (call) == 295 || (call) == 327)
#define O_DIRECT 040000
#define SYSCALL_ARGS(r) { (r)->di, (r)->si, (r)->dx, (r)->r10 }
#elif defined(__TARGET_ARCH_arm64)
	u64 regs[31];
	int syscallno;
#define SYSCALL_NUMBER(r) (r)->syscallno
#define SYS_READ 63
#define SYS_PREAD 67
#define SYS_GETDENTS 61
#define IS_READV(call) ((call) == 65 || (call) == 69 || (call) == 286)
#define O_DIRECT 0200000
#define SYSCALL_ARGS(r) { (r)->regs[0], (r)->regs[1], (r)->regs[2], (r)->regs[3] }
#else
#error "tip supports x86-64 and arm64"
#endif
};

typedef struct { int counter; } atomic_t;
typedef struct { u32 val; } kuid_t;
typedef struct { u32 val; } kgid_t;

struct hlist_node { struct hlist_node *next; };
struct hlist_head { struct hlist_node *first; };
struct qstr { u64 hash_len; const unsigned char *name; };
struct super_block { u32 s_dev; unsigned long s_magic; };

struct inode {
	unsigned short i_mode;
	struct super_block *i_sb;
	unsigned long i_ino;
	unsigned int i_nlink;
	long long i_size;
	u64 i_blocks;
	u32 i_generation;
	struct hlist_head i_dentry;
};

struct dentry {
	struct dentry *d_parent;
	struct qstr d_name;
	struct inode *d_inode;
	union { struct hlist_node d_alias; } d_u;
};

struct dentry___flat { struct hlist_node d_alias; };
struct btrfs_root { u32 anon_dev; };
struct btrfs_inode { struct btrfs_root *root; struct inode vfs_inode; };
struct address_space { struct inode *host; unsigned long nrpages; };
struct folio { struct address_space *mapping; unsigned long index; unsigned long _flags_1; };
struct folio___old { unsigned char _folio_order; };
struct path { struct dentry *dentry; };
struct nameidata { struct path path; struct qstr last; };
struct file { unsigned int f_mode, f_flags; struct path f_path; struct inode *f_inode; struct address_space *f_mapping; long long f_pos; void *private_data; };
struct kiocb { struct file *ki_filp; long long ki_pos; void (*ki_complete)(struct kiocb *, long); int ki_flags; };
struct iomap_dio { struct kiocb *iocb; };
struct vm_area_struct { struct file *vm_file; };
struct vm_fault { struct vm_area_struct *vma; unsigned long pgoff; };
struct iov_iter { bool data_source; unsigned long count; };
struct block_device { u32 bd_dev; };
struct bio { struct block_device *bi_bdev; u32 bi_opf; };
struct fdtable { unsigned int max_fds; struct file **fd; };
struct files_struct { struct fdtable *fdt; };
struct ns_common { unsigned int inum; };
struct pid_namespace { struct ns_common ns; };
struct upid { int nr; struct pid_namespace *ns; };
struct pid { unsigned int level; struct upid numbers[1]; };
struct user_namespace { int level; };
struct group_info { int ngroups; kgid_t gid[1]; };
struct signal_struct { atomic_t live; };

typedef struct { u64 val; } kernel_cap_t;

struct cred {
	kuid_t uid;
	kuid_t fsuid;
	kgid_t fsgid;
	kernel_cap_t cap_effective;
	struct user_namespace *user_ns;
	struct group_info *group_info;
};

struct task_struct {
	unsigned int __state;
	int pid;
	unsigned int flags;
	char comm[NAME_BYTES];
	unsigned long nvcsw;
	unsigned int in_iowait : 1;
	struct task_struct *real_parent;
	struct task_struct *group_leader;
	struct pid *thread_pid;
	const struct cred *real_cred;
	const struct cred *cred;
	struct nameidata *nameidata;
	struct files_struct *files;
	struct signal_struct *signal;
};

#pragma clang attribute pop

enum pageflags { PG_head };
enum req_flag_bits { __REQ_META };

#include <bpf/bpf_helpers.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_tracing.h>

/* The device that stat() reports. On btrfs each subvolume has one, and numbers its own inodes. */
static __always_inline u32 device_of(struct inode *inode, u32 s_dev, unsigned long s_magic)
{
	struct btrfs_inode *outer;

	if (s_magic != BTRFS_SUPER_MAGIC || !bpf_core_type_exists(struct btrfs_inode))
		return s_dev;
	bpf_probe_read_kernel(&outer, sizeof(outer), &inode);
	outer = (void *)outer - bpf_core_field_offset(struct btrfs_inode, vfs_inode);
	return BPF_CORE_READ(outer, root, anon_dev);
}

/*
 * The file in a layer that an overlay's file stands for. From Linux 6.13 `private_data` points to a
 * structure that begins with it. A `struct file` of the older kernels never begins with a pointer.
 */
static __always_inline struct file *real_file(struct file *file)
{
	void *private = BPF_CORE_READ(file, private_data);
	s64 first = 0;

	if (BPF_CORE_READ(file, f_inode, i_sb, s_magic) != OVERLAYFS_SUPER_MAGIC)
		return file;
	bpf_probe_read_kernel(&first, sizeof(first), private);
	return first < 0 ? (void *)first : private;
}

/* One of the inode's names, or NULL. */
static __always_inline struct dentry *dentry_of(struct inode *inode)
{
	void *alias = BPF_CORE_READ(inode, i_dentry.first);

	if (!alias)
		return NULL;
	if (bpf_core_field_exists(struct dentry___flat, d_alias))
		return alias - bpf_core_field_offset(struct dentry___flat, d_alias);
	return alias - bpf_core_field_offset(struct dentry, d_u.d_alias);
}

static __always_inline u8 folio_order(struct folio *folio)
{
	unsigned long flags = 0;

	/* The flags are the first word on every kernel, under several types. */
	bpf_probe_read_kernel(&flags, sizeof(flags), folio);
	if (!(flags >> bpf_core_enum_value(enum pageflags, PG_head) & 1))
		return 0;
	if (bpf_core_field_exists(struct folio___old, _folio_order))
		return ((struct folio___old *)folio)->_folio_order & 0x1f;
	return folio->_flags_1 & 0x1f;
}
