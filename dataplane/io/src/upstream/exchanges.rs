//! Keeps the state of each exchange, from its query to its response.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::{Poll, Waker};

use rand::rngs::ThreadRng;
use slab::Slab;
use zonecut_wire::is_response_to;

use super::exchange_id::ExchangeId;
use super::socket_pool::{Connected, OrdinarySocket, SocketPool};
use super::xdp_path::{Ending, SentQuery, XdpPath, XdpUpstream};
use crate::poller::Poller;
use crate::uring::Descriptor;
use crate::xdp;

/// The most datagrams that do not match the query which are read before other work gets a turn.
const MAX_STRAY_READS: usize = 16;

/// What a flush reports.
pub enum UpstreamEvent {
    SentByXdp,
    /// This host no longer has one of the `outgoing` addresses.
    SourceLost(IpAddr),
}

/// What an exchange may use besides an ordinary socket.
#[derive(Clone, Copy)]
struct Ways {
    xdp: bool,
    direct: bool,
}

enum Path {
    /// The query waits for the next flush.
    Queued(Ways),
    Socket {
        connected: Connected,
        is_watched: bool,
    },
    Xdp(SentQuery),
    Ended(io::Result<Vec<u8>>),
}

struct Exchange {
    serial: u16,
    server: SocketAddr,
    query: Vec<u8>,
    path: Path,
    waker: Option<Waker>,
}

pub(crate) struct Exchanges {
    slab: Slab<Exchange>,
    last_serial: u16,
    queued: Vec<ExchangeId>,
    /// The sockets whose exchanges have ended. They are released together, which keeps that code in the processor's cache.
    finished: Vec<Connected>,
    pool: SocketPool,
    xdp: Option<XdpPath>,
    /// The addresses that the pool's sockets may be bound to.
    outgoing: Vec<IpAddr>,
    /// A cryptographic generator that reseeds itself from the kernel.
    random: ThreadRng,
    buffer: Vec<u8>,
}

fn find(slab: &mut Slab<Exchange>, id: ExchangeId) -> Option<&mut Exchange> {
    slab.get_mut(id.place as usize)
        .filter(|exchange| exchange.serial == id.serial)
}

impl Exchanges {
    pub fn new() -> Self {
        Self {
            slab: Slab::new(),
            last_serial: 0,
            queued: Vec::new(),
            finished: Vec::new(),
            pool: SocketPool::default(),
            xdp: None,
            outgoing: Vec::new(),
            random: rand::rng(),
            buffer: Vec::with_capacity(u16::MAX.into()),
        }
    }

    pub fn use_xdp(&mut self, config: XdpUpstream) {
        self.xdp = Some(XdpPath::new(config));
    }

    pub fn keep_sockets(&mut self, count: usize) {
        self.pool.max_kept = count;
    }

    pub fn outstanding(&self) -> usize {
        self.slab.len()
    }

    pub fn queued(&self) -> usize {
        self.queued.len()
    }

    pub fn start(&mut self, server: SocketAddr, query: Vec<u8>, may_use_xdp: bool) -> ExchangeId {
        self.last_serial = self.last_serial.wrapping_add(1);
        let exchange = Exchange {
            serial: self.last_serial,
            server,
            query,
            path: Path::Queued(Ways {
                xdp: may_use_xdp,
                direct: true,
            }),
            waker: None,
        };
        let id = ExchangeId {
            place: self.slab.insert(exchange) as u32,
            serial: self.last_serial,
        };
        self.queued.push(id);
        id
    }

    /// Takes the outcome of an exchange, or has `waker` woken once there is one.
    pub fn poll(&mut self, id: ExchangeId, waker: &Waker) -> Poll<io::Result<Vec<u8>>> {
        let exchange = find(&mut self.slab, id).expect("an exchange lasts until it is removed");
        if let Path::Ended(outcome) = &mut exchange.path {
            return Poll::Ready(std::mem::replace(outcome, Ok(Vec::new())));
        }
        exchange
            .waker
            .get_or_insert_with(|| waker.clone())
            .clone_from(waker);
        Poll::Pending
    }

    pub fn remove(&mut self, id: ExchangeId, poller: &mut Poller) {
        self.leave_path(id, Path::Ended(Ok(Vec::new())), Ending::Unanswered, poller);
        self.slab.remove(id.place as usize);
    }

    /// Frees the port of an exchange, and puts it into the state `next`.
    fn leave_path(&mut self, id: ExchangeId, next: Path, ending: Ending, poller: &mut Poller) {
        let Some(exchange) = find(&mut self.slab, id) else {
            return;
        };
        match std::mem::replace(&mut exchange.path, next) {
            Path::Socket {
                mut connected,
                is_watched,
            } => {
                if is_watched {
                    poller.cancel_receive(id.token());
                }
                if ending != Ending::Answered {
                    connected.forbid_reuse();
                } else if let Some(xdp) = &self.xdp {
                    xdp.note_socket_response(exchange.server);
                }
                self.finished.push(connected);
            }
            Path::Xdp(sent) => {
                if let Some(xdp) = &mut self.xdp {
                    xdp.release(sent, exchange.server, ending);
                }
            }
            Path::Queued(_) | Path::Ended(_) => {}
        }
    }

    fn end(&mut self, id: ExchangeId, outcome: io::Result<Vec<u8>>, poller: &mut Poller) {
        let ending = match outcome {
            Ok(_) => Ending::Answered,
            Err(_) => Ending::Unanswered,
        };
        self.leave_path(id, Path::Ended(outcome), ending, poller);
        if let Some(waker) = find(&mut self.slab, id).and_then(|exchange| exchange.waker.take()) {
            waker.wake();
        }
    }

    /// Queues the exchanges that are out over AF_XDP again, for sockets.
    pub fn leave_xdp(&mut self, poller: &mut Poller) {
        let over_xdp = self
            .slab
            .iter()
            .filter(|(_, exchange)| matches!(exchange.path, Path::Xdp(_)));
        let ids: Vec<_> = over_xdp
            .map(|(place, exchange)| ExchangeId {
                place: place as u32,
                serial: exchange.serial,
            })
            .collect();
        for id in ids.iter() {
            self.leave_path(
                *id,
                Path::Queued(Ways {
                    xdp: false,
                    direct: true,
                }),
                Ending::Moved,
                poller,
            );
        }
        self.queued.extend(ids);
    }

    /// Frees the ports of the sockets whose exchanges have ended.
    pub fn release_finished(&mut self, poller: &mut Poller) {
        if self.finished.is_empty() {
            return;
        }
        // What is queued names its socket by a descriptor, which must not be reused before.
        poller.submit();
        for connected in self.finished.drain(..) {
            match connected {
                Connected::Ordinary(socket) => self.pool.release(socket),
                Connected::Direct(socket) => poller.close_direct(socket),
            }
        }
        poller.submit();
    }

    /// Sends the queued queries, each from one of the `outgoing` addresses if its family has any.
    pub fn flush(
        &mut self,
        outgoing: &[IpAddr],
        poller: &mut Poller,
        xdp: &mut [xdp::Socket],
        report: &mut dyn FnMut(UpstreamEvent),
    ) {
        self.release_finished(poller);
        if self.outgoing != outgoing {
            self.outgoing = outgoing.into();
            self.pool.clear();
            for (_, exchange) in &mut self.slab {
                if let Path::Socket { connected, .. } = &mut exchange.path {
                    connected.forbid_reuse();
                }
            }
        }
        let mut queued = std::mem::take(&mut self.queued);
        for id in queued.iter() {
            self.open_or_end(*id, poller, xdp, report);
        }
        self.reopen_failed(&queued, poller, report);
        for id in queued.drain(..) {
            if let Some(Exchange {
                path:
                    Path::Socket {
                        connected,
                        is_watched,
                    },
                query,
                ..
            }) = find(&mut self.slab, id)
            {
                match poller.send_and_receive(connected.descriptor(), Some(query), id.token()) {
                    Ok(()) => *is_watched = true,
                    Err(error) => self.end(id, Err(error), poller),
                }
            }
        }
        self.queued = queued;
    }

    fn has_direct_socket(&mut self, id: ExchangeId) -> bool {
        let Some(Exchange {
            path: Path::Socket { connected, .. },
            ..
        }) = find(&mut self.slab, id)
        else {
            return false;
        };
        matches!(connected, Connected::Direct(_))
    }

    /// Gives ordinary sockets to those of the `opened` exchanges whose direct ones have failed. Mostly the port was taken.
    /// Any other cause shows again there, and is handled there.
    fn reopen_failed(
        &mut self,
        opened: &[ExchangeId],
        poller: &mut Poller,
        report: &mut dyn FnMut(UpstreamEvent),
    ) {
        // To finish the opens takes a system call, which queries over AF_XDP must not wait for.
        if !opened.iter().any(|id| self.has_direct_socket(*id)) {
            return;
        }
        let failed = poller.finish_opens();
        for id in opened {
            let may_have_failed = failed
                .as_ref()
                .is_none_or(|failed| failed.contains(&id.token()));
            if may_have_failed && self.has_direct_socket(*id) {
                self.leave_path(
                    *id,
                    Path::Queued(Ways {
                        xdp: false,
                        direct: false,
                    }),
                    Ending::Moved,
                    poller,
                );
                self.open_or_end(*id, poller, &mut [], report);
            }
        }
    }

    fn open_or_end(
        &mut self,
        id: ExchangeId,
        poller: &mut Poller,
        xdp: &mut [xdp::Socket],
        report: &mut dyn FnMut(UpstreamEvent),
    ) {
        if let Err(error) = self.open(id, poller, xdp, report) {
            self.end(id, Err(error), poller);
        }
    }

    /// Gives an exchange its port. It tries our addresses from a random one on, until one is still on this host.
    fn open(
        &mut self,
        id: ExchangeId,
        poller: &mut Poller,
        sockets: &mut [xdp::Socket],
        report: &mut dyn FnMut(UpstreamEvent),
    ) -> io::Result<()> {
        let Some(Exchange {
            path,
            server,
            query,
            ..
        }) = find(&mut self.slab, id)
        else {
            return Ok(());
        };
        let Path::Queued(ways) = *path else {
            return Ok(());
        };
        let server = *server;
        let mut outcome = Ok(());
        for source in crate::sources_for(&self.outgoing, server, &mut self.random) {
            let xdp = if ways.xdp { self.xdp.as_mut() } else { None };
            if let Some(sent) = xdp
                .and_then(|xdp| xdp.send(sockets, (id, query), (source, server), &mut self.random))
            {
                report(UpstreamEvent::SentByXdp);
                *path = Path::Xdp(sent);
                return Ok(());
            }
            // Only an ordinary socket can be asked for its address.
            let may_be_direct = ways.direct
                && !self
                    .xdp
                    .as_ref()
                    .is_some_and(|xdp| xdp.wants_source(source, server.ip()));
            let open_direct =
                |source| may_be_direct.then(|| poller.open_direct(source, server, id.token()))?;
            match self
                .pool
                .connect(source, server, &mut self.random, open_direct)
            {
                Err(error)
                    if error.kind() == io::ErrorKind::AddrNotAvailable
                        && !source.is_unspecified() =>
                {
                    report(UpstreamEvent::SourceLost(source));
                    outcome = Err(crate::source_lost(error));
                }
                Err(error) => return Err(error),
                Ok(connected) => {
                    if let (Some(xdp), Connected::Ordinary(OrdinarySocket { socket, .. })) =
                        (&mut self.xdp, &connected)
                    {
                        xdp.learn_source(source, server.ip(), || {
                            Some(socket.local_addr().ok()?.as_socket()?.ip())
                        });
                    }
                    *path = Path::Socket {
                        connected,
                        is_watched: false,
                    };
                    return Ok(());
                }
            }
        }
        outcome
    }

    /// Takes a datagram that has come over AF_XDP, on any worker's queue.
    pub fn receive_frame(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        response: &[u8],
        poller: &mut Poller,
    ) {
        let Some(id) = self
            .xdp
            .as_ref()
            .and_then(|xdp| xdp.exchange_for(from, to, response))
        else {
            return;
        };
        if let Some(Exchange {
            path: Path::Xdp(sent),
            server,
            query,
            ..
        }) = find(&mut self.slab, id)
            && (sent.source, *server) == (to.ip(), from)
            && is_response_to(query, response)
        {
            self.end(id, Ok(response.into()), poller);
        }
    }

    /// Takes what the ring has received for an exchange. `None` says only that its socket has something to read.
    pub fn receive(
        &mut self,
        id: ExchangeId,
        received: Option<io::Result<Vec<u8>>>,
        poller: &mut Poller,
    ) {
        let Some(Exchange {
            path:
                Path::Socket {
                    connected,
                    is_watched,
                },
            query,
            ..
        }) = find(&mut self.slab, id)
        else {
            return;
        };
        // After a send has failed, the receive is still armed.
        *is_watched = matches!(received, Some(Err(_)));
        let read = || {
            let Descriptor::Ordinary(socket) = connected.descriptor() else {
                return None;
            };
            let outcome = crate::sockets::receive(socket, &mut self.buffer);
            (!outcome
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock))
            .then(|| outcome.map(|()| self.buffer.clone()))
        };
        let mut datagrams = received
            .into_iter()
            .chain(std::iter::from_fn(read).take(MAX_STRAY_READS));
        let outcome = datagrams.find(|datagram| {
            datagram
                .as_ref()
                .map_or(true, |response| is_response_to(query, response))
        });
        let mut watch_again = || {
            poller
                .send_and_receive(connected.descriptor(), None, id.token())
                .map(|()| *is_watched = true)
                .err()
                .map(Err)
        };
        if let Some(outcome) = outcome.or_else(&mut watch_again) {
            self.end(id, outcome, poller);
        }
    }
}
