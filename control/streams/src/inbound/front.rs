//! Answers hits on this thread, and sends misses to a worker.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::Either;
use zonecut_resolver::{Counter, Counters, Transport};
use zonecut_serve::{Limit, Miss, Server, Subject};
use zonecut_wire::padding;
use zonecut_worker::{Commons, Mailbox};

use super::Service;

pub(super) struct Front {
    pub service: Arc<Service>,
    commons: Arc<Commons>,
    workers: Vec<Arc<Mailbox>>,
    counters: Arc<Counters>,
    hasher: RandomState,
    server: RefCell<Server>,
    /// Replies are written here and then copied, so that a connection holds no room for the largest.
    scratch: RefCell<Box<[u8]>>,
}

/// One connection.
pub(super) struct Session {
    pub front: Rc<Front>,
    pub transport: Transport,
    /// Set by each whole query, and cleared when the census comes by.
    pub is_active: Cell<bool>,
    client: IpAddr,
}

impl Front {
    pub fn new(
        commons: Arc<Commons>,
        service: Arc<Service>,
        workers: Vec<Arc<Mailbox>>,
        counters: Arc<Counters>,
    ) -> Self {
        let scratch = RefCell::new(vec![0; u16::MAX.into()].into());
        Self { service, commons, workers, counters, hasher: RandomState::new(), server: RefCell::default(), scratch }
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.commons.access.load().allows(client)
    }

    pub fn session(self: &Rc<Self>, client: IpAddr, transport: Transport) -> Rc<Session> {
        Rc::new(Session { front: self.clone(), transport, is_active: Cell::new(false), client })
    }

    /// Equal questions go to the same worker, where they share a resolution.
    fn worker_for(&self, subject: &Subject) -> &Mailbox {
        &self.workers[self.hasher.hash_one(subject) as usize % self.workers.len()]
    }
}

fn copy(reply: &[u8], pads: bool) -> Vec<u8> {
    let mut reply = reply.to_vec();
    if pads {
        padding::pad(&mut reply, padding::REPLY_BLOCK);
    }
    reply
}

impl Session {
    pub fn is_allowed(&self) -> bool {
        self.front.allows(self.client)
    }

    /// The reply, or what to await for it. It is empty for a message that deserves none.
    pub fn begin<'s>(&'s self, query: &[u8]) -> Either<Vec<u8>, impl Future<Output = Vec<u8>> + use<'s>> {
        let Front { commons, counters, server, scratch, .. } = &*self.front;
        self.is_active.set(true);
        counters.count(match self.transport {
            Transport::Udp | Transport::Tcp => Counter::QueriesTcp,
            Transport::Dot => Counter::QueriesDot,
            Transport::Doh => Counter::QueriesDoh,
            Transport::Doh3 => Counter::QueriesDoh3,
            Transport::Doq => Counter::QueriesDoq,
        });
        let pads = self.transport.is_encrypted() && padding::is_padded(query);
        let served = commons.with_moment(counters, |moment| {
            server.borrow_mut().serve_one(moment, query, self.client, &mut scratch.borrow_mut())
        });
        commons.shared.wake_control_for_renewals();
        match served.miss {
            Some(Miss { subject, asker: Some(asker) }) => {
                let resolved = self.front.worker_for(&subject).resolve(subject, self.client);
                return Either::Right(async move {
                    let resolved = resolved.await;
                    let mut scratch = scratch.borrow_mut();
                    let len = asker.write_reply(&resolved, Limit::Stream, &mut scratch);
                    copy(&scratch[..len], pads)
                });
            }
            Some(Miss { subject, asker: None }) => self.front.worker_for(&subject).prefetch(subject),
            None => {}
        }
        Either::Left(copy(&scratch.borrow()[..served.reply_len], pads))
    }

    pub async fn answer(&self, query: &[u8]) -> Vec<u8> {
        match self.begin(query) {
            Either::Left(reply) => reply,
            Either::Right(later) => Box::pin(later).await,
        }
    }
}
