//! The primitives that the table is built on. The loom tests put their own module in its place.

pub(crate) use std::sync::Mutex;
pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64};

/// While a thread holds one, no entry that it can have seen is freed. Never hold it across an `await` or a sleep.
pub struct Guard(crossbeam_epoch::Guard);

impl Guard {
    #[inline]
    pub fn pin() -> Self {
        Self(crossbeam_epoch::pin())
    }

    /// Hands this thread's garbage to the collector and frees what has become unreachable.
    pub fn flush(&self) {
        self.0.flush();
    }

    /// Runs `free` once every guard that is held now has gone.
    pub(crate) fn defer(&self, free: impl FnOnce() + Send + 'static) {
        self.0.defer(free);
    }
}
