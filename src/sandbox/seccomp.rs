//! seccomp: the allowlist of system calls.
//!
//! Any other call fails with `ENOSYS`, which makes libraries fall back to an older call. Killing the
//! process would cost every guest its disk, perhaps only because a new C library uses a new call.

use std::collections::BTreeMap;
use std::{env, process};

use anyhow::Result;
use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// Calls that are allowed with any arguments. The kernel skips the filter for these.
#[rustfmt::skip]
const ALLOWED: &[c_long] = &[
    // Open files.
    SYS_read, SYS_readv, SYS_pread64, SYS_preadv, SYS_preadv2, SYS_lseek, SYS_readahead,
    SYS_write, SYS_writev, SYS_pwrite64, SYS_pwritev, SYS_pwritev2, SYS_copy_file_range,
    SYS_fsync, SYS_fdatasync, SYS_fallocate, SYS_ftruncate, SYS_fadvise64,
    SYS_fstat, SYS_fstatfs, SYS_fchmod, SYS_fcntl, SYS_flock, SYS_getdents64,
    SYS_close, SYS_dup, SYS_dup3,
    // Paths, which Landlock restricts.
    SYS_openat, SYS_newfstatat, SYS_statx, SYS_faccessat, SYS_faccessat2, SYS_readlinkat,
    SYS_getcwd, SYS_linkat, SYS_mkdirat, SYS_unlinkat, SYS_renameat2,
    // The C library's `rename` on aarch64.
    #[cfg(not(target_arch = "riscv64"))]
    SYS_renameat,
    // Sockets. Not `connect`: Landlock would not stop it from reaching other programs' sockets.
    SYS_bind, SYS_listen, SYS_accept4, SYS_shutdown, SYS_getsockname, SYS_getsockopt,
    SYS_setsockopt, SYS_recvfrom, SYS_recvmsg, SYS_sendto, SYS_sendmsg,
    // Waiting.
    SYS_futex, SYS_ppoll, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_eventfd2,
    SYS_pipe2, SYS_timerfd_create, SYS_timerfd_settime, SYS_nanosleep, SYS_clock_nanosleep,
    SYS_restart_syscall,
    // Memory.
    SYS_brk, SYS_munmap, SYS_mremap, SYS_madvise, SYS_mincore, SYS_msync, SYS_membarrier,
    SYS_memfd_create,
    // Threads and signals.
    SYS_exit, SYS_exit_group, SYS_set_robust_list, SYS_rseq, SYS_sigaltstack, SYS_rt_sigaction,
    SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sched_yield, SYS_sched_getaffinity,
    SYS_sched_setaffinity, SYS_sched_getparam, SYS_sched_getscheduler, SYS_sched_getattr,
    SYS_getpriority, SYS_setpriority, SYS_getcpu,
    // Time, randomness, and process and system information.
    SYS_clock_gettime, SYS_clock_getres, SYS_gettimeofday, SYS_getrusage, SYS_times,
    SYS_getrandom, SYS_getpid, SYS_gettid, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid,
    SYS_uname, SYS_sysinfo,
];

/// Older variants of the calls above, which newer architectures do not have.
#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const LEGACY_CALLS: &[c_long] = &[
    SYS_open, SYS_stat, SYS_lstat, SYS_access, SYS_readlink, SYS_link, SYS_unlink, SYS_rename,
    SYS_mkdir, SYS_poll, SYS_epoll_wait, SYS_dup2,
];
#[cfg(not(target_arch = "x86_64"))]
const LEGACY_CALLS: &[c_long] = &[];

const IO_URING: &[c_long] = &[
    SYS_io_uring_setup,
    SYS_io_uring_enter,
    SYS_io_uring_register,
];

const IOCTLS: [u32; 8] = [
    0x541b,      // FIONREAD
    0x5421,      // FIONBIO
    0x125e,      // BLKROGET
    0x1261,      // BLKFLSBUF
    0x1268,      // BLKSSZGET
    0x1277,      // BLKDISCARD
    0x127f,      // BLKZEROOUT
    0x8008_1272, // BLKGETSIZE64
];

/// Rules that allow a call if argument `index`, masked with `mask`, equals one of `values`.
fn masked_argument(index: u8, mask: u32, values: &[u32]) -> Result<Vec<SeccompRule>> {
    let rule = |value: &u32| {
        let (len, test) = (SeccompCmpArgLen::Dword, SeccompCmpOp::MaskedEq(mask.into()));
        let condition = SeccompCondition::new(index, len, test, (*value).into())?;
        Ok(SeccompRule::new(vec![condition])?)
    };
    values.iter().map(rule).collect()
}

pub(super) fn enforce(io_uring: bool) -> Result<()> {
    let io_uring = if io_uring { IO_URING } else { &[] };
    let allowed = ALLOWED.iter().chain(LEGACY_CALLS).chain(io_uring);
    let mut rules: BTreeMap<_, _> = allowed.map(|call| (*call, Vec::new())).collect();

    let one_of = |index, values: &[u32]| masked_argument(index, u32::MAX, values);
    let not_executable = masked_argument(2, PROT_EXEC.cast_unsigned(), &[0])?;
    let (thread, unix) = (CLONE_THREAD.cast_unsigned(), AF_UNIX.cast_unsigned());
    let prctls = [PR_SET_NAME, PR_GET_NAME, PR_SET_TIMERSLACK, PR_SET_VMA];
    rules.extend([
        (SYS_mmap, not_executable.clone()),
        (SYS_mprotect, not_executable),
        // A filter cannot read the arguments of `clone3`, so the C library must fall back to `clone`.
        (SYS_clone, masked_argument(0, thread, &[thread])?),
        (SYS_socket, one_of(0, &[unix])?),
        (SYS_socketpair, one_of(0, &[unix])?),
        (SYS_ioctl, one_of(1, &IOCTLS)?),
        (SYS_prctl, one_of(0, &prctls.map(i32::cast_unsigned))?),
        (SYS_prlimit64, one_of(0, &[0])?),
        (SYS_tgkill, one_of(0, &[process::id()])?),
    ]);

    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Errno(ENOSYS.cast_unsigned()),
        SeccompAction::Allow,
        env::consts::ARCH.try_into()?,
    )?;
    let program = BpfProgram::try_from(filter)?;
    Ok(seccompiler::apply_filter_all_threads(&program)?)
}

/// These check aarch64 from x86-64. On aarch64 itself, every daemon test exercises the filter.
#[cfg(all(test, target_arch = "x86_64"))]
mod tests;
