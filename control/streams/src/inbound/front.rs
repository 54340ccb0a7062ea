//! Answers hits on this thread, and sends misses to a worker.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;

use zonecut_resolver::{Counter, Counters};
use zonecut_serve::{Asker, Limit, Miss, Resolved, Server, Subject};
use zonecut_worker::{Commons, Mailbox};

use super::census::Activity;

pub(super) struct Front {
    commons: Arc<Commons>,
    workers: Vec<Arc<Mailbox>>,
    counters: Arc<Counters>,
    hasher: RandomState,
    server: RefCell<Server>,
    /// Replies are written here and then copied, so that a connection holds no room for the largest.
    scratch: RefCell<Box<[u8]>>,
}

/// One connection.
pub(super) struct Session<'f> {
    front: &'f Front,
    client: IpAddr,
    counter: Counter,
    activity: Activity,
}

impl Front {
    pub fn new(commons: Arc<Commons>, workers: Vec<Arc<Mailbox>>, counters: Arc<Counters>) -> Self {
        let scratch = RefCell::new(vec![0; u16::MAX.into()].into());
        Self { commons, workers, counters, hasher: RandomState::new(), server: RefCell::default(), scratch }
    }

    pub fn session(&self, client: IpAddr, counter: Counter, activity: Activity) -> Session<'_> {
        Session { front: self, client, counter, activity }
    }

    /// Equal questions go to the same worker, where they share a resolution.
    fn worker_for(&self, subject: &Subject) -> &Mailbox {
        &self.workers[self.hasher.hash_one(subject) as usize % self.workers.len()]
    }
}

impl Session<'_> {
    pub fn is_allowed(&self) -> bool {
        self.front.commons.access.load().allows(self.client)
    }

    /// Gives a ready reply to `send`. For a miss it returns what to await and pass to [`finish`](Self::finish).
    pub fn begin(
        &self,
        query: &[u8],
        send: &mut dyn FnMut(&[u8]),
    ) -> Option<impl Future<Output = (Asker, Arc<Resolved>)> + use<>> {
        let Front { commons, counters, server, scratch, .. } = self.front;
        self.activity.set(true);
        counters.count(self.counter);
        let mut scratch = scratch.borrow_mut();
        let served = commons
            .with_moment(counters, |moment| server.borrow_mut().serve_one(moment, query, self.client, &mut scratch));
        commons.shared.wake_control_for_renewals();
        if served.reply_len > 0 {
            send(&scratch[..served.reply_len]);
        }
        let Miss { subject, asker } = served.miss?;
        let worker = self.front.worker_for(&subject);
        let Some(asker) = asker else {
            worker.prefetch(subject);
            return None;
        };
        let resolved = worker.resolve(subject, self.client);
        Some(async move { (asker, resolved.await) })
    }

    pub fn finish(&self, (asker, resolved): (Asker, Arc<Resolved>), send: impl FnOnce(&[u8])) {
        let mut scratch = self.front.scratch.borrow_mut();
        let len = asker.write_reply(&resolved, Limit::Stream, &mut scratch);
        send(&scratch[..len]);
    }
}
