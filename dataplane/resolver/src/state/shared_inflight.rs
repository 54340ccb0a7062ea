//! Joins equal queries across threads, so that many workers send one packet and give a forger one ID to guess.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::quality::RandomState;
use futures_channel::oneshot;
use hashbrown::HashTable;
use zonecut_wire::Question;

use crate::clock::Micros;
use crate::runtime::{Endpoint, TlsPeerConfig};
use crate::state::inflight::{ExchangeResult, InflightKey, QueryParams};

/// The locks for each CPU. More would spread the few outstanding queries over memory that the processor has not cached.
const SHARDS_FOR_CPU: usize = 8;

struct Outstanding {
    key: Arc<InflightKey>,
    sent_at: Micros,
    followers: Vec<oneshot::Sender<ExchangeResult>>,
}

type Shard = Mutex<HashTable<Outstanding>>;

/// The outstanding exchanges of all threads, by the hash of their question.
pub(crate) struct SharedInflight {
    shards: Box<[Arc<Shard>]>,
    hasher: RandomState,
}

/// What a thread has to do to get a response.
pub(crate) enum Role {
    /// Send the query, and pass on the result.
    Sender(Registration),
    /// Wait for another thread's result. If that thread gives up, the channel closes, and the caller joins again.
    Follower {
        result: oneshot::Receiver<ExchangeResult>,
        sent_at: Micros,
    },
}

/// Lists an exchange for as long as it is outstanding.
pub(crate) struct Registration {
    shard: Arc<Shard>,
    key: Arc<InflightKey>,
    result: Option<ExchangeResult>,
}

fn lock<T>(shard: &Mutex<T>) -> MutexGuard<'_, T> {
    shard.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for SharedInflight {
    fn default() -> Self {
        let count = SHARDS_FOR_CPU * std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            shards: (0..count).map(|_| Arc::default()).collect(),
            hasher: RandomState::default(),
        }
    }
}

impl SharedInflight {
    /// Returns the key of a query, for this table and for those of the threads.
    pub fn key(
        &self,
        question: &Question,
        params: QueryParams,
        tls_peer: Option<TlsPeerConfig>,
    ) -> Arc<InflightKey> {
        Arc::new(InflightKey {
            question_hash: self.hasher.hash_one(question),
            question: question.clone(),
            params,
            tls_peer,
        })
    }

    fn shard(&self, question_hash: u64) -> &Arc<Shard> {
        // The lower half places an entry within its shard.
        &self.shards[(question_hash >> 32) as usize % self.shards.len()]
    }

    pub fn join(&self, key: &Arc<InflightKey>, now: Micros) -> Role {
        let shard = self.shard(key.question_hash);
        let mut exchanges = lock(shard);
        if let Some(equal) = exchanges.find_mut(key.question_hash, |other| other.key == *key) {
            let (sender, result) = oneshot::channel();
            equal.followers.retain(|follower| !follower.is_canceled());
            equal.followers.push(sender);
            // Each thread reads the clock once in a turn of its loop, so the sender's time can be ahead of ours.
            return Role::Follower {
                result,
                sent_at: equal.sent_at.min(now),
            };
        }
        let outstanding = Outstanding {
            key: key.clone(),
            sent_at: now,
            followers: Vec::new(),
        };
        exchanges.insert_unique(key.question_hash, outstanding, |other| {
            other.key.question_hash
        });
        Role::Sender(Registration {
            shard: shard.clone(),
            key: key.clone(),
            result: None,
        })
    }

    /// Returns the endpoint that was last asked this question, if that was after the time `since`.
    pub fn last_asked(&self, question: &Question, since: Micros) -> Option<Endpoint> {
        let question_hash = self.hasher.hash_one(question);
        lock(self.shard(question_hash))
            .iter_hash(question_hash)
            .filter(|other| other.sent_at > since && other.key.question == *question)
            .max_by_key(|other| (other.sent_at, other.key.params.endpoint.address))
            .map(|last| last.key.params.endpoint)
    }
}

impl Registration {
    /// Gives the result to the threads that have joined.
    pub fn complete(mut self, result: &ExchangeResult) {
        self.result = Some(result.clone());
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let is_own = |listed: &Outstanding| Arc::ptr_eq(&listed.key, &self.key);
        let own = match lock(&self.shard).find_entry(self.key.question_hash, is_own) {
            Ok(entry) => entry.remove().0,
            Err(_) => return,
        };
        if let Some(result) = &self.result {
            for follower in own.followers {
                _ = follower.send(result.clone());
            }
        }
    }
}
