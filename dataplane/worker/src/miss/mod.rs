//! The cache misses of one worker: its tasks, the clients that wait for them, and who gives way when room is short.

mod backlog;
mod prefetch;
pub(crate) mod queue;
mod room;
pub(crate) mod tasks;
pub(crate) mod waiter;
