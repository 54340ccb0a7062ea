//! DNS over connections, from clients and to authoritative servers. It runs on tokio threads, never on a worker.
#![forbid(unsafe_code)]

mod inbound;
pub mod limits;
mod outbound;

pub use inbound::{Listener, serve_clients};
pub use outbound::Outbound;
