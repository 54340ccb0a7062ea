//! Lists the limits of connections, with their reasons.

use std::time::Duration;

use zonecut_wire::Transport;

// From clients.

/// Returns the bytes that a connection counts as, with the buffers that a slow client can make it keep.
pub fn connection_bytes(transport: Transport) -> usize {
    match transport {
        Transport::Udp | Transport::Tcp => 10 << 10,
        Transport::Dot => 24 << 10,
        Transport::Doh => 56 << 10,
        Transport::Doq | Transport::Doh3 => 64 << 10,
    }
}

/// The bytes that a query counts as while it waits for a worker.
pub const WAITING_QUERY_BYTES: usize = 1024;
/// Memory counts as short once a thread's waiting queries take one part in this many of it. They will take several times
/// as much in the workers, and connections must not be evicted for that.
pub const WAITING_QUERIES_SHARE: usize = 16;
/// The bytes that an open HTTP or QUIC stream counts as, with its request.
pub const STREAM_BYTES: usize = 4096;
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most QUIC handshakes under way before a new client must first prove its address.
pub const MAX_UNVALIDATED_HANDSHAKES: usize = 128;
/// How long a connection may be idle. It counts from the last whole query, so that trickling bytes does not keep a
/// connection open.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// How a connection ends once its listener closes. A query that crosses the end must be sent again,
/// so a quiet moment is waited for.
#[derive(Clone, Copy)]
pub struct ClosingTimes {
    /// A connection that has been quiet for this long ends.
    pub quiet: Duration,
    /// After this time, a pause of `short_quiet` will do.
    pub patience: Duration,
    pub short_quiet: Duration,
}

pub const TCP_CLOSING: ClosingTimes = ClosingTimes {
    quiet: Duration::from_secs(2),
    patience: Duration::from_secs(10),
    short_quiet: Duration::ZERO,
};
/// The times are shorter, since a reload must wait for the connections before the port is free.
pub const QUIC_CLOSING: ClosingTimes = ClosingTimes {
    quiet: Duration::from_millis(250),
    patience: Duration::from_secs(1),
    // A busy client may have a query on its way whenever none is open. It pauses at the latest when it
    // has used up its streams, which at this pace is before `MAX_CLOSING_TIME`.
    short_quiet: Duration::from_millis(100),
};
/// After this time no further query is read. Those that are open end within the 30 s of an upgrade.
pub const MAX_CLOSING_TIME: Duration = Duration::from_secs(15);
/// How long a write may wait for a client that does not read its replies.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one HTTP or QUIC stream may last, from its first byte to the last of its reply. It is twice the time of a
/// resolution.
pub const STREAM_TIMEOUT: Duration = Duration::from_secs(20);
/// The most outstanding queries or streams of one connection.
pub const MAX_OUTSTANDING_QUERIES: usize = 128;
/// The most streams that may be reset, malformed or abandoned, beyond one for each that is answered (CVE-2023-44487).
pub const MAX_WASTED_STREAMS: usize = 2 * MAX_OUTSTANDING_QUERIES;
/// The longest query on a stream. No real query comes close, even with padding.
pub const MAX_QUERY_BYTES: usize = 4096;
/// The most bytes of HTTP headers. It has room for the longest query in base 64.
pub const MAX_HEADER_BYTES: u32 = 8192;
/// The most bytes of replies that are gathered for one write.
pub const MAX_WRITE_BYTES: usize = 16 << 10;
/// The most bytes of TLS records that are gathered for one write.
pub const GATHERED_BYTES: usize = 4096;
/// The most unsent bytes that the kernel takes for one connection. By default it would hold megabytes.
pub const MAX_UNSENT_BYTES: u32 = 32 << 10;
/// The most unread or unacknowledged bytes of one QUIC connection, in each direction.
pub const QUIC_WINDOW: u32 = 128 << 10;
pub const BACKLOG: i32 = 4096;
/// The pause after `accept` has failed. When descriptors have run out, accepting again at once would only spin.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

// To authoritative servers.

/// Returns the most connections that are kept open, given a number of descriptors. The one that has been idle longest
/// is evicted.
pub fn kept_server_connections(descriptors: usize) -> usize {
    (descriptors / 16).clamp(1, 1024)
}

/// The most bytes of large replies on their way to the workers. Over plain TCP the next reply stays in its socket until
/// there is room.
pub const MAX_SERVER_REPLY_BYTES: usize = 8 << 20;
pub const SERVER_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
pub const SERVER_IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// The same for plain TCP, which is cheap to open again, and of which many servers allow few connections.
pub const PLAIN_TCP_IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a kept connection may give no reply at all, before its queries are also sent on a new one. It leaves time
/// for that handshake before the resolver gives the transport up, after a second.
pub const SERVER_SILENCE_TIMEOUT: Duration = Duration::from_millis(700);
/// How many shared connections may close on a query, before it gets one of its own.
pub const MAX_SHARED_CONNECTION_TRIES: usize = 2;
/// The most TLS sessions that are kept for resumption, for each transport and policy.
pub const MAX_SERVER_SESSIONS: usize = 4096;
