//! The loom test of the lease word puts its own module in the place of this one.

pub(crate) use std::sync::atomic::AtomicU64;
