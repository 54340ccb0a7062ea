//! The resolver's only view of the world: time, randomness, tasks and exchanges with servers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::{Either, LocalBoxFuture, select};
use zonecut_cache::ServerTransports;
use zonecut_wire::Transport;

use crate::clock::Micros;
use crate::state::views::LocalViews;

/// What an encrypted exchange expects of the server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TlsPeerConfig {
    pub advertised: Arc<ServerTransports>,
    /// The server's certificate must be verified. Otherwise any is accepted.
    pub must_verify: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{self:?}")]
pub enum ExchangeError {
    /// The network or the server has rejected the query.
    Unreachable,
    BadCertificate,
    /// This host could not send the query, which says nothing about the server.
    Local(LocalError),
}

/// A query to a server, and how it is to be sent.
pub struct OutgoingQuery {
    pub endpoint: Endpoint,
    pub tls_peer: Option<TlsPeerConfig>,
    pub message: Vec<u8>,
    /// The server has been sent this query before, in vain.
    pub is_retry: bool,
    /// The zone whose server is asked has this many of the question's labels.
    pub zone_labels: usize,
}

/// The `errno` of a failure on this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", std::io::Error::from_raw_os_error(*.0))]
pub struct LocalError(pub i32);

/// What the resolver needs from its thread. A worker implements it, and so does the simulator.
pub trait Runtime {
    fn now(&self) -> Micros;

    fn unix_time(&self) -> u64;

    /// Returns the views that are in force. A resolution keeps those that it began with.
    fn views(&self) -> LocalViews;

    /// Returns a random number. It must be unpredictable, as query IDs come from it.
    fn random(&self) -> u64;

    /// Returns whether this thread holds so many sockets or so much memory that it should do without what is optional.
    fn is_short_of_room(&self) -> bool;

    /// Runs work in the background. The thread may drop it at any `await` when it needs the room.
    fn spawn(&self, task: LocalBoxFuture<'static, ()>);

    fn sleep_until(&self, when: Micros) -> LocalBoxFuture<'static, ()>;

    /// Sends `query`, and waits for a response that passes [`is_response_to`](zonecut_wire::is_response_to). It has no
    /// timeout. Dropping the future ends the exchange.
    fn exchange(
        &self,
        query: OutgoingQuery,
    ) -> LocalBoxFuture<'static, Result<Vec<u8>, ExchangeError>>;
}

/// Runs `work` until the time `when`, and returns `None` if it has not ended by then. The caller pins
/// `work`, since a future that did so here would take twice its size.
pub(crate) fn timeout_at<F: Future + Unpin>(
    runtime: &dyn Runtime,
    when: Micros,
    work: F,
) -> impl Future<Output = Option<F::Output>> + use<F> {
    select(work, runtime.sleep_until(when)).map(|first| match first {
        Either::Left((outcome, _)) => Some(outcome),
        Either::Right(_) => None,
    })
}

/// Lets the worker answer hits before this task goes on.
pub(crate) async fn yield_now() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
