//! The table of outstanding exchanges, which lets equal queries share one packet.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared, WeakShared};
use hashbrown::HashTable;
use ipnet::IpNet;
use zonecut_cache::FlushMark;
use zonecut_wire::{Flags, Message, Question};

use crate::clock::Micros;
use crate::error::ServerError;
use crate::limits;
use crate::runtime::{Endpoint, TlsPeerConfig};

/// How one query is sent, apart from its question.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct QueryParams {
    pub endpoint: Endpoint,
    pub has_edns: bool,
    pub use_0x20: bool,
    /// Counts the tries at this server, so that a retry does not join the exchange that it is meant to replace.
    pub number: u8,
    pub flags: Flags,
    pub subnet: Option<IpNet>,
    /// The latest flush of the name, so that no one who asks after a flush gets the response to a query from before it.
    pub flush: FlushMark,
}

/// The parsed response to one query, or the reason why there is none.
#[derive(Clone)]
pub(crate) struct ExchangeResult {
    pub sent_at: Micros,
    pub reply: Result<Arc<Message>, ServerError>,
}

impl ExchangeResult {
    /// Returns whether the server has sent a DNS message, usable or not.
    pub fn has_response(&self) -> bool {
        !matches!(
            self.reply,
            Err(ServerError::Timeout
                | ServerError::Unreachable
                | ServerError::BadCertificate
                | ServerError::Local(_)
                | ServerError::Overloaded)
        )
    }
}

type ResultFuture = LocalBoxFuture<'static, ExchangeResult>;

/// An outstanding exchange. It ends at its [deadline](Self::deadline), or when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct InflightQuery {
    pub result: Shared<ResultFuture>,
    /// When its packet left. All timers count from then, for those who join it later too.
    pub sent_at: Micros,
    /// The packet is another question's, which then also judges the server by it.
    pub is_joined: bool,
}

impl InflightQuery {
    pub fn deadline(&self) -> Micros {
        self.sent_at + limits::MAX_EXCHANGE_TIME
    }
}

/// All that makes two queries equal. It is hashed once, and shared by the tables that list its exchange.
#[derive(PartialEq, Eq)]
pub(crate) struct InflightKey {
    pub question_hash: u64,
    pub question: Question,
    pub params: QueryParams,
    pub tls_peer: Option<TlsPeerConfig>,
}

/// One thread's outstanding exchanges, as Unbound has its serviced queries.
#[derive(Default)]
pub(crate) struct InflightTable(RefCell<HashTable<ListedQuery>>);

struct ListedQuery {
    key: Arc<InflightKey>,
    result: WeakShared<ResultFuture>,
    sent_at: Micros,
}

/// Removes the query from the in-flight table when it completes or its last waiter is dropped.
struct InflightGuard {
    table: Rc<InflightTable>,
    key: Arc<InflightKey>,
}

impl Drop for InflightGuard {
    fn drop(&mut self) {
        let is_own = |listed: &ListedQuery| Arc::ptr_eq(&listed.key, &self.key);
        let mut queries = self.table.0.borrow_mut();
        if let Ok(entry) = queries.find_entry(self.key.question_hash, is_own) {
            entry.remove();
        }
    }
}

impl InflightTable {
    /// Returns the outstanding exchange for this query, if there is one.
    pub fn get(&self, key: &InflightKey) -> Option<InflightQuery> {
        let queries = self.0.borrow();
        let listed = queries.find(key.question_hash, |listed| *listed.key == *key)?;
        Some(InflightQuery {
            result: listed.result.upgrade()?,
            sent_at: listed.sent_at,
            is_joined: true,
        })
    }

    /// Lists `exchange` for as long as it is outstanding. No equal one may be.
    pub fn insert(
        self: &Rc<Self>,
        key: Arc<InflightKey>,
        sent_at: Micros,
        exchange: impl Future<Output = ExchangeResult> + 'static,
    ) -> Shared<ResultFuture> {
        let guard = InflightGuard {
            table: self.clone(),
            key: key.clone(),
        };
        let result = exchange.inspect(|_| drop(guard)).boxed_local().shared();
        if let Some(weak) = result.downgrade() {
            let hash_of = |listed: &ListedQuery| listed.key.question_hash;
            let listed = ListedQuery {
                key,
                result: weak,
                sent_at,
            };
            self.0
                .borrow_mut()
                .insert_unique(hash_of(&listed), listed, hash_of);
        }
        result
    }
}
