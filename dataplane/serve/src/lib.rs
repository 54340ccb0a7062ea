//! From a client's query to its reply. A hit is answered here, with no lock and no allocation; a miss is handed back.
#![forbid(unsafe_code)]

mod access;
mod miss;
mod reply;
mod server;

pub use access::Access;
pub use miss::{Asker, Miss, Resolved, Subject};
pub use reply::{Content, Limit, write_reply};
pub use server::{Authority, Moment, Served, Server, count_truncation};
