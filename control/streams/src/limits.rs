//! The limits of connections, with their reasons.

use std::time::Duration;

/// For each thread. Beyond it, a new connection displaces one that has been quiet.
pub const CLIENT_CONNECTIONS: usize = 16_384;
/// From the last whole query, so that trickling bytes does not keep a connection.
pub const IDLE: Duration = Duration::from_secs(30);
/// For a client that does not read its replies.
pub const WRITE: Duration = Duration::from_secs(10);
/// Queries of one connection that wait for the resolver. Further ones stay unread meanwhile.
pub const OPEN_QUERIES: usize = 128;
/// No query comes close, even padded.
pub const QUERY_BYTES: usize = 4096;
/// Replies are gathered up to this before they are written.
pub const WRITE_BYTES: usize = 16 << 10;
pub const BACKLOG: i32 = 4096;
/// Out of descriptors, accepting again at once would only spin.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// To all authoritative servers together.
pub const SERVER_CONNECTIONS: usize = 2048;
