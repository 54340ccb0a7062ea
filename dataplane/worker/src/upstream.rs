//! UDP exchanges with authoritative servers. Each has a fresh socket on a random port, so a forger must guess that too.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use foldhash::HashMap;
use rand::Rng;
use rand::seq::IteratorRandom;
use zonecut_io::Io;
use zonecut_resolver::ExchangeError;
use zonecut_wire::answers_query;

const FIRST_PORT: u16 = 1024;
const PORT_TRIES: usize = 16;
/// Stray packets that are read before other tasks get a turn.
const STRAYS_IN_TURN: usize = 16;
pub(crate) const BELL_TOKEN: u64 = 0;

pub(crate) struct Sockets {
    pub io: RefCell<Io>,
    /// The tasks whose sockets are being watched.
    waiting: RefCell<HashMap<u64, Waker>>,
    last_token: Cell<u64>,
    buffer: RefCell<Box<[u8]>>,
}

pub(crate) struct Exchange {
    sockets: Rc<Sockets>,
    socket: UdpSocket,
    query: Vec<u8>,
    token: u64,
    has_waited: bool,
}

pub fn blame(error: &io::Error) -> ExchangeError {
    if zonecut_io::is_exhaustion(error) { ExchangeError::NoResources } else { ExchangeError::Unreachable }
}

/// One of our addresses in the server's family, at random, or else the wildcard.
pub fn choose_source(outgoing: &[IpAddr], server: SocketAddr) -> IpAddr {
    let fitting = outgoing.iter().copied().filter(|own| own.is_ipv4() == server.is_ipv4());
    let chosen = if outgoing.is_empty() { None } else { fitting.choose(&mut rand::rng()) };
    chosen.unwrap_or(if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() })
}

impl Sockets {
    pub fn new(io: Io) -> Self {
        let buffer = RefCell::new(vec![0; u16::MAX.into()].into());
        Self { io: RefCell::new(io), waiting: RefCell::default(), last_token: Cell::new(BELL_TOKEN), buffer }
    }

    pub fn send(
        self: &Rc<Self>,
        source: IpAddr,
        server: SocketAddr,
        query: Vec<u8>,
        random: &mut impl Rng,
    ) -> Result<Exchange, ExchangeError> {
        let ports = (0..PORT_TRIES).map(|_| random.random_range(FIRST_PORT..=u16::MAX));
        let socket = zonecut_io::connect_from(source, ports, server).map_err(|error| blame(&error))?;
        socket.send(&query).map_err(|error| blame(&error))?;
        self.last_token.set(self.last_token.get() + 1);
        Ok(Exchange { sockets: self.clone(), socket, query, token: self.last_token.get(), has_waited: false })
    }

    pub fn wake(&self, token: u64) {
        let waker = self.waiting.borrow_mut().remove(&token);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Exchange {
    fn receive(&self) -> Option<Result<Vec<u8>, ExchangeError>> {
        let mut buffer = self.sockets.buffer.borrow_mut();
        for _ in 0..STRAYS_IN_TURN {
            match self.socket.recv(&mut buffer) {
                Ok(len) if answers_query(&self.query, &buffer[..len]) => return Some(Ok(buffer[..len].to_vec())),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Some(Err(blame(&error))),
            }
        }
        None
    }
}

impl Future for Exchange {
    type Output = Result<Vec<u8>, ExchangeError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if std::mem::replace(&mut self.has_waited, true) {
            if let Some(waker) = self.sockets.waiting.borrow_mut().get_mut(&self.token) {
                waker.clone_from(context.waker());
                return Poll::Pending;
            } else if let Some(outcome) = self.receive() {
                return Poll::Ready(outcome);
            }
        }
        if self.sockets.io.borrow_mut().watch(self.socket.as_fd(), self.token).is_err() {
            return Poll::Ready(Err(ExchangeError::NoResources));
        }
        self.sockets.waiting.borrow_mut().insert(self.token, context.waker().clone());
        Poll::Pending
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let waker = self.sockets.waiting.borrow_mut().remove(&self.token);
        if waker.is_some() {
            self.sockets.io.borrow_mut().unwatch(self.token);
        }
    }
}
