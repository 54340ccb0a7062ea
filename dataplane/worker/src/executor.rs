//! The queue of a thread's runnable tasks. A wake from the same thread touches nothing shared.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;

use async_task::Runnable;

use crate::Mailbox;

thread_local! {
    static RUNNABLE: RefCell<VecDeque<Runnable>> = const { RefCell::new(VecDeque::new()) };
    /// The mailbox of the worker on this thread. It is only compared.
    static OWNER: Cell<*const Mailbox> = const { Cell::new(std::ptr::null()) };
}

pub(crate) fn adopt_thread(mailbox: &Arc<Mailbox>) {
    OWNER.set(Arc::as_ptr(mailbox));
}

/// Forgets the tasks that are left. Dropping them could wake others while the thread's storage is being torn down.
pub(crate) fn leave_thread() {
    OWNER.set(std::ptr::null());
    std::mem::forget(RUNNABLE.take());
}

pub(crate) fn spawn(mailbox: &Arc<Mailbox>, task: impl Future<Output = ()> + 'static) {
    let mailbox = mailbox.clone();
    let schedule = move |runnable| {
        if OWNER.get() == Arc::as_ptr(&mailbox) {
            enqueue(runnable);
        } else {
            mailbox.woken.push(runnable);
            mailbox.wake();
        }
    };
    let (runnable, handle) = async_task::spawn_local(task, schedule);
    handle.detach();
    enqueue(runnable);
}

pub(crate) fn enqueue(runnable: Runnable) {
    RUNNABLE.with_borrow_mut(|queue| queue.push_back(runnable));
}

pub(crate) fn next() -> Option<Runnable> {
    RUNNABLE.with_borrow_mut(VecDeque::pop_front)
}

pub(crate) fn runnable() -> usize {
    RUNNABLE.with_borrow(VecDeque::len)
}
