//! The cache outside the process: snapshots on disk, and what the servers of a fleet share in Valkey.
#![forbid(unsafe_code)]

pub mod fleet;
mod output;
pub mod snapshot;
mod stored;

pub use output::Output;
