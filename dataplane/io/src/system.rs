//! Settings of the process and its threads.

use std::io;

use crate::check;

/// Each open upstream query has a socket. Returns the new limit.
pub fn raise_file_limit() -> io::Result<u64> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a whole `rlimit`.
    unsafe {
        check(libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit))?;
        limit.rlim_cur = limit.rlim_max;
        check(libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit))?;
    }
    Ok(limit.rlim_cur)
}

pub(crate) fn locked_memory_limit() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call gets a pointer to a whole `rlimit`.
    unsafe { libc::getrlimit(libc::RLIMIT_MEMLOCK, &raw mut limit) };
    limit.rlim_cur
}

/// Whether we have run out of descriptors, ports or memory, as opposed to trouble on the network.
pub fn is_exhaustion(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::AddrInUse
        || matches!(
            error.raw_os_error(),
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::ENOBUFS | libc::EAGAIN)
        )
}

/// Keeps the kernel from putting off this thread's timeouts by up to 50 µs, which a load generator would measure.
pub fn use_exact_timers() {
    // SAFETY: this prctl takes a number and no pointer.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}

/// Whether memory that the process touches from now on may come in transparent huge pages.
pub fn allow_huge_pages(is_allowed: bool) {
    let unused: libc::c_ulong = 0;
    // SAFETY: this prctl takes numbers and no pointer.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, libc::c_ulong::from(!is_allowed), unused, unused, unused) };
}

/// Has the allocator hand back what has been free for a second. By itself it does so only while it is busy.
pub fn release_free_memory() {
    // SAFETY: it takes no pointer, may be called on any thread, and leaves memory that is in use alone.
    unsafe { libmimalloc_sys::mi_collect(false) };
}
