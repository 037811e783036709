//! The system calls that the run-ahead copy may make, as seccomp programs.
//!
//! The copy holds no descriptor through which a write could leave it, so the calls on descriptors
//! are allowed. Those that name something outside succeed without happening, or fail.

use libc::*;

/// The supervisor answers these.
const MEDIATED: &[c_long] = &[
    SYS_openat,
    SYS_read,
    SYS_pread64,
    SYS_readv,
    SYS_preadv,
    SYS_preadv2,
    SYS_pwrite64,
    SYS_clone,
];

#[rustfmt::skip]
const ALLOWED: &[c_long] = &[
    // Its own descriptors
    SYS_close, SYS_close_range, SYS_dup, SYS_dup3, SYS_pipe2, SYS_eventfd2, SYS_lseek, SYS_write,
    SYS_writev, SYS_ppoll, SYS_pselect6, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait,
    // Looking at files
    SYS_fstat, SYS_newfstatat, SYS_statx, SYS_statfs, SYS_fstatfs, SYS_getdents64, SYS_readlinkat,
    SYS_faccessat, SYS_faccessat2, SYS_getxattr, SYS_lgetxattr, SYS_fgetxattr, SYS_listxattr,
    SYS_llistxattr, SYS_flistxattr, SYS_getcwd, SYS_chdir, SYS_fchdir, SYS_umask,
    // Its own memory
    SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect,
    // Its own processes, which are all that its PID namespace and its session hold
    SYS_execve, SYS_exit, SYS_exit_group, SYS_wait4, SYS_waitid, SYS_kill, SYS_tgkill, SYS_tkill,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigsuspend, SYS_rt_sigtimedwait,
    SYS_sigaltstack, SYS_restart_syscall, SYS_set_tid_address, SYS_rseq, SYS_sched_yield,
    SYS_nanosleep, SYS_clock_nanosleep,
    // Questions
    SYS_getpid, SYS_getppid, SYS_gettid, SYS_getpgid, SYS_getsid, SYS_getuid, SYS_geteuid,
    SYS_getgid, SYS_getegid, SYS_getresuid, SYS_getresgid, SYS_getgroups, SYS_getrusage, SYS_times,
    SYS_uname, SYS_sysinfo, SYS_getrandom, SYS_getcpu, SYS_sched_getaffinity, SYS_clock_gettime,
    SYS_clock_getres, SYS_gettimeofday,
];

#[rustfmt::skip]
const PRETENDED: &[c_long] = &[
    SYS_unlinkat, SYS_renameat2, SYS_mkdirat, SYS_mknodat, SYS_linkat, SYS_symlinkat, SYS_fchmod,
    SYS_fchmodat, SYS_fchown, SYS_fchownat, SYS_utimensat, SYS_truncate, SYS_ftruncate,
    SYS_fallocate, SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr, SYS_fsync, SYS_fdatasync, SYS_sync,
    SYS_syncfs, SYS_msync, SYS_flock, SYS_fcntl, SYS_futex, SYS_madvise, SYS_readahead, SYS_mlock,
    SYS_prlimit64, SYS_setpriority, SYS_sched_setaffinity, SYS_set_robust_list, SYS_setpgid,
    SYS_setuid, SYS_setgid, SYS_setresuid, SYS_setresgid, SYS_setgroups,
];

#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
mod native {
    use libc::*;

    pub const ARCH: u32 = 0xc000_003e;
    pub const MEDIATED: &[c_long] = &[SYS_open, SYS_creat, SYS_fork, SYS_vfork];
    pub const ALLOWED: &[c_long] = &[
        SYS_stat, SYS_lstat, SYS_access, SYS_readlink, SYS_getdents, SYS_dup2, SYS_pipe, SYS_poll,
        SYS_select, SYS_epoll_wait, SYS_arch_prctl, SYS_getpgrp, SYS_getrlimit, SYS_time, SYS_pause,
    ];
    pub const PRETENDED: &[c_long] = &[
        SYS_unlink, SYS_rename, SYS_renameat, SYS_mkdir, SYS_rmdir, SYS_link, SYS_symlink,
        SYS_chmod, SYS_chown, SYS_lchown, SYS_utimes, SYS_fadvise64, SYS_setrlimit, SYS_alarm,
    ];
}

#[cfg(target_arch = "aarch64")]
mod native {
    use libc::c_long;

    pub const ARCH: u32 = 0xc000_00b7;
    pub const MEDIATED: &[c_long] = &[];
    pub const ALLOWED: &[c_long] = &[];
    /// `renameat` and `fadvise64`.
    pub const PRETENDED: &[c_long] = &[38, 223];
}

/// The offset, in `seccomp_data`, of the low half of an argument.
const fn argument(index: u32) -> u32 {
    16 + 8 * index
}

/// A word of `seccomp_data`, a mask, and what the masked word must equal.
type Condition = (u32, u32, c_int);

/// Calls that are allowed with some arguments, and pretended with the others.
const CONDITIONAL: &[(c_long, &[Condition])] = &[
    (SYS_futex, &[(argument(1), FUTEX_PRIVATE_FLAG as u32, FUTEX_PRIVATE_FLAG)]),
    (SYS_madvise, &[(argument(2), !0, MADV_DONTNEED)]),
    (SYS_prlimit64, &[(argument(2), !0, 0), (argument(2) + 4, !0, 0)]),
    // F_DUPFD, F_GETFD, F_SETFD and F_GETFL
    (SYS_fcntl, &[(argument(1), !3, 0)]),
    (SYS_fcntl, &[(argument(1), !0, F_SETFL)]),
    (SYS_fcntl, &[(argument(1), !0, F_DUPFD_CLOEXEC)]),
    (SYS_ioctl, &[(argument(1), !0, FIOCLEX as c_int)]),
];

struct Program(Vec<sock_filter>);

impl Program {
    fn new() -> Self {
        let mut program = Self(Vec::new());
        program.add(BPF_LD | BPF_W | BPF_ABS, 4, 0, 0);
        program.add(BPF_JMP | BPF_JEQ, native::ARCH, 1, 0);
        program.add(BPF_RET, SECCOMP_RET_ERRNO | ENOSYS as u32, 0, 0);
        program
    }

    fn add(&mut self, code: u32, k: u32, jt: u8, jf: u8) {
        self.0.push(sock_filter { code: code as u16, jt, jf, k });
    }

    fn rule(&mut self, call: c_long, conditions: &[Condition], action: u32) {
        let mut rest = 3 * conditions.len() as u8 + 1;
        self.add(BPF_LD | BPF_W | BPF_ABS, 0, 0, 0);
        self.add(BPF_JMP | BPF_JEQ, call as u32, 0, rest);
        for &(offset, mask, value) in conditions {
            rest -= 3;
            self.add(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
            self.add(BPF_ALU | BPF_AND, mask, 0, 0);
            self.add(BPF_JMP | BPF_JEQ, value as u32, 0, rest);
        }
        self.add(BPF_RET, action, 0, 0);
    }

    fn each(&mut self, lists: &[&[c_long]], action: u32) {
        lists.concat().into_iter().for_each(|call| self.rule(call, &[], action));
    }

    fn otherwise(mut self, action: u32) -> Vec<sock_filter> {
        self.add(BPF_RET, action, 0, 0);
        self.0
    }
}

/// The first filter, which still lets the sandbox hand its listener over.
pub fn mediation() -> Vec<sock_filter> {
    let mut program = Program::new();
    program.each(&[MEDIATED, native::MEDIATED], SECCOMP_RET_USER_NOTIF);
    program.otherwise(SECCOMP_RET_ALLOW)
}

/// The second. A call that it does not name fails as on an older kernel, and programs fall back.
pub fn confinement() -> Vec<sock_filter> {
    let mut program = Program::new();
    program.each(&[MEDIATED, native::MEDIATED, ALLOWED, native::ALLOWED], SECCOMP_RET_ALLOW);
    for (call, conditions) in CONDITIONAL {
        program.rule(*call, conditions, SECCOMP_RET_ALLOW);
    }
    program.each(&[PRETENDED, native::PRETENDED], SECCOMP_RET_ERRNO);
    program.rule(SYS_ioctl, &[], SECCOMP_RET_ERRNO | ENOTTY as u32);
    program.rule(SYS_prctl, &[], SECCOMP_RET_ERRNO | EINVAL as u32);
    program.otherwise(SECCOMP_RET_ERRNO | ENOSYS as u32)
}
