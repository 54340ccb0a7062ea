//! From a client's query to its reply. A hit is answered here, with no lock and no allocation; a miss is handed back.
//!
//! With a policy a query passes `door`, then `desk`, which asks `screen` about the lists.
#![forbid(unsafe_code)]

mod access;
mod desk;
mod door;
mod miss;
mod moment;
pub mod proxy;
mod reply;
mod rewrite;
mod screen;
mod server;
mod tap;

pub use access::Access;
pub use miss::{Asker, Miss, Resolved, Subject};
pub use moment::{Authority, Client, Moment};
pub use reply::{Content, Limit, write_reply};
pub use server::{Served, Server};
pub use tap::{Passage, Sighting, Tap};
