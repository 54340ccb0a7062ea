//! Binds the sockets of stream listeners, and tells a listener and its connections when to close.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use socket2::{Domain, Socket, Type};
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;
use zonecut_io::BindOptions;
use zonecut_wire::Transport;

use super::quic_relay::RelayOut;
use crate::limits::{self, ClosingTimes};

/// A socket on its way to a stream thread.
pub struct Listener {
    pub(super) socket: Socket,
    pub(super) transport: Transport,
    pub(super) has_tls: bool,
    pub(super) closing: Closing,
    /// Dropped when the thread no longer reads from the socket.
    pub(super) in_use: oneshot::Sender<()>,
    /// The relay by which a predecessor passes on what it reads from this QUIC socket.
    pub from_predecessor: Option<OwnedFd>,
    pub(super) to_successor: RelayOut,
}

pub struct ListenerHandle {
    closing: watch::Sender<Option<Instant>>,
    in_use: oneshot::Receiver<()>,
    to_successor: RelayOut,
}

/// The time at which a listener began to close, as it and its connections see it.
#[derive(Clone)]
pub(super) struct Closing {
    since: watch::Receiver<Option<Instant>>,
    transport: Transport,
}

/// Binds one socket. A TCP socket listens only if it is shared, as one that is not only probes the address.
pub fn bind(address: SocketAddr, transport: Transport, options: BindOptions) -> io::Result<Socket> {
    let is_tcp = !matches!(transport, Transport::Doq | Transport::Doh3);
    let kind = if is_tcp { Type::STREAM } else { Type::DGRAM };
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    socket.set_reuse_address(is_tcp)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    options.bind(&socket, address)?;
    if is_tcp && options.is_shared {
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(limits::MAX_UNSENT_BYTES)?;
        socket.listen(limits::BACKLOG)?;
    }
    Ok(socket)
}

impl Listener {
    pub fn new(socket: Socket, transport: Transport, has_tls: bool) -> (Self, ListenerHandle) {
        let (closing, since) = watch::channel(None);
        let (in_use, is_in_use) = oneshot::channel();
        let to_successor = RelayOut::default();
        let listener = Self {
            socket,
            transport,
            has_tls,
            closing: Closing { since, transport },
            in_use,
            from_predecessor: None,
            to_successor: to_successor.clone(),
        };
        let handle = ListenerHandle {
            closing,
            in_use: is_in_use,
            to_successor,
        };
        (listener, handle)
    }
}

impl ListenerHandle {
    /// Makes a QUIC listener pass all new clients on, and returns the end that a successor reads.
    pub fn open_relay(&self) -> io::Result<OwnedFd> {
        self.to_successor.open()
    }

    /// Stops accepting connections. Those that are open end once they have been quiet for a moment.
    pub fn close(&self) {
        self.closing.send_replace(Some(Instant::now()));
    }

    /// Waits until the socket is no longer read. For QUIC that is when its last connection has ended.
    pub async fn released(&mut self) {
        if !self.in_use.is_terminated() {
            _ = (&mut self.in_use).await;
        }
    }

    pub fn has_connections(&self) -> bool {
        !self.closing.is_closed()
    }

    /// Waits until the last connection has ended.
    pub async fn ended(&self) {
        self.closing.closed().await;
    }
}

impl Closing {
    pub async fn begins(&self) {
        _ = self.since.clone().wait_for(Option::is_some).await;
    }

    pub fn has_begun(&self) -> bool {
        self.since.borrow().is_some()
    }

    /// Returns when a connection ends if it stays idle from now on.
    pub fn idle_deadline(&self) -> Instant {
        // HTTP tells its clients to leave, so their connections do fall quiet.
        let is_http = matches!(self.transport, Transport::Doh | Transport::Doh3);
        if self.is_overdue() && !is_http {
            Instant::now() + self.times().short_quiet
        } else if self.has_begun() {
            Instant::now() + self.times().quiet
        } else {
            Instant::now() + limits::IDLE_TIMEOUT
        }
    }

    /// Returns whether a connection ends at its next short pause.
    pub fn is_overdue(&self) -> bool {
        self.since
            .borrow()
            .is_some_and(|since| since.elapsed() >= self.times().patience)
    }

    /// Returns whether a connection that has always had a query open must stop taking new ones.
    pub fn has_expired(&self) -> bool {
        self.since
            .borrow()
            .is_some_and(|since| since.elapsed() >= limits::MAX_CLOSING_TIME)
    }

    fn times(&self) -> ClosingTimes {
        if matches!(self.transport, Transport::Doq | Transport::Doh3) {
            limits::QUIC_CLOSING
        } else {
            limits::TCP_CLOSING
        }
    }
}
