//! Shares one memory budget among the pools of several tables.
//!
//! Any pool may use what is free. Once all is used, entries that have not been used since they were stored go first,
//! from the pool that has most of them. After those, the pool that holds most for its weight gives way.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use crate::eviction::{MAIN, SMALL};
use crate::sync::Guard;

const MAX_POOLS: usize = 16;
/// The small queues together hold one part in this many of the budget.
const SMALL_SHARE: usize = 10;
/// Eviction starts one part in this many below the budget, so that it need not hurry while entries are in use.
const SLACK_SHARE: usize = 64;
/// The most entries in use that one insertion passes over while there is slack left. The next insertion goes on from
/// there, which gives readers the time to show again that they use an entry.
const MAX_SPARED_WITH_SLACK: usize = 32;
/// The same when there is no slack left. Beyond it, entries of a main queue are evicted although they are in use.
const MAX_SPARED: usize = 256;
/// The most steps of one insertion. The largest entry takes the place of about a thousand small ones.
const MAX_STEPS: usize = 4096;

/// Evicted entries are freed after this many steps, so that freeing keeps up with a large insertion.
const STEPS_FOR_FLUSH: usize = 32;

/// What one pool may have of the budget.
#[derive(Clone, Copy)]
pub struct Share {
    /// The percentage that the pool gets when all pools are in demand. No other pool takes the first quarter of that.
    pub weight: usize,
    /// The percentage that the pool never exceeds. An index does not shrink, so only a few pools may fill the budget.
    pub max: usize,
}

/// The bytes that one pool holds. Memory that its values share is counted through [`add`](Self::add).
pub struct Meter {
    /// The bytes in the small queues, in the main queues, and outside the entries.
    bytes: CachePadded<[AtomicUsize; 3]>,
    used: Arc<CachePadded<AtomicUsize>>,
    share: Share,
}

const OUTSIDE: u8 = 2;

impl Meter {
    /// Counts memory that the pool's values hold together, or releases it if `bytes` is negative.
    pub fn add(&self, bytes: isize) {
        self.add_to(OUTSIDE, bytes);
    }

    pub(crate) fn add_to(&self, place: u8, bytes: isize) {
        if bytes != 0 {
            // A negative amount wraps round, and so subtracts.
            self.bytes[usize::from(place)].fetch_add(bytes as usize, Relaxed);
            self.used.fetch_add(bytes as usize, Relaxed);
        }
    }

    pub(crate) fn get(&self, place: u8) -> usize {
        self.bytes[usize::from(place)].load(Relaxed)
    }

    pub(crate) fn total(&self) -> usize {
        self.get(SMALL) + self.get(MAIN) + self.get(OUTSIDE)
    }

    pub(crate) fn weight(&self) -> usize {
        self.share.weight
    }
}

/// A table, as the budget sees it.
pub(crate) trait Evict: Send + Sync {
    /// Takes the oldest entry of one queue in some shard, and evicts it unless it is in use and `force` is off. Returns
    /// whether it was evicted.
    fn step(&self, pool: usize, queue: u8, force: bool, guard: &Guard) -> bool;
}

struct Member {
    meter: Arc<Meter>,
    table: Arc<dyn Evict>,
    pool: usize,
}

pub struct MemoryBudget {
    pub(crate) bytes: usize,
    used: Arc<CachePadded<AtomicUsize>>,
    members: [OnceLock<Member>; MAX_POOLS],
}

impl MemoryBudget {
    pub fn new(bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            bytes,
            used: Arc::default(),
            members: Default::default(),
        })
    }

    /// Creates the meter for one pool of a table.
    pub fn meter(&self, share: Share) -> Arc<Meter> {
        Arc::new(Meter {
            bytes: CachePadded::default(),
            used: self.used.clone(),
            share,
        })
    }

    pub(crate) fn join(&self, meter: Arc<Meter>, table: Arc<dyn Evict>, pool: usize) {
        let free = self.members.iter().find(|member| member.get().is_none());
        _ = free
            .expect("a budget has only a few pools")
            .set(Member { meter, table, pool });
    }

    fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().map_while(OnceLock::get)
    }

    /// Evicts until the budget holds, and the pool that has just grown is within its maximum.
    pub(crate) fn make_room(&self, grown: &Arc<Meter>, guard: &Guard) {
        let max = self.bytes / 100 * grown.share.max;
        let mut spared = 0;
        let is_near = |used: usize, bound: usize| used > bound - bound / SLACK_SHARE;
        for step in 1..=MAX_STEPS {
            if step.is_multiple_of(STEPS_FOR_FLUSH) {
                guard.flush();
            }
            let own = grown.total();
            let used = self.used.load(Relaxed);
            let has_slack = own <= max && used <= self.bytes;
            let chosen = if has_slack && spared >= MAX_SPARED_WITH_SLACK {
                None
            } else if is_near(own, max) {
                let queue = if grown.get(SMALL) * SMALL_SHARE > grown.get(MAIN) {
                    SMALL
                } else {
                    MAIN
                };
                self.members()
                    .find(|member| Arc::ptr_eq(&member.meter, grown))
                    .map(|member| (member, queue))
            } else {
                is_near(used, self.bytes).then(|| self.choose()).flatten()
            };
            let Some((member, queue)) = chosen else {
                return;
            };
            // An entry that the small queue spares has left it, so that queue needs no force to yield. When an index
            // grows past the budget at one stroke, force would take the popular entries that are oldest there.
            let force = queue == MAIN && spared >= MAX_SPARED;
            spared += usize::from(!member.table.step(member.pool, queue, force, guard));
        }
    }

    /// Returns the pool and the queue that give way next.
    fn choose(&self) -> Option<(&Member, u8)> {
        let above_floor = || {
            let entries = |meter: &Meter| meter.get(SMALL) + meter.get(MAIN);
            self.members().filter(move |member| {
                entries(&member.meter) > self.bytes / 400 * member.meter.share.weight
            })
        };
        let small: usize = above_floor().map(|member| member.meter.get(SMALL)).sum();
        let with_most_unused = || {
            above_floor()
                .max_by_key(|member| member.meter.get(SMALL))
                .map(|member| (member, SMALL))
        };
        if small > self.bytes / SMALL_SHARE {
            return with_most_unused();
        }
        let with_main = above_floor().filter(|member| member.meter.get(MAIN) > 0);
        let heaviest =
            with_main.max_by_key(|member| member.meter.total() / member.meter.share.weight);
        heaviest
            .map(|member| (member, MAIN))
            .or_else(with_most_unused)
    }
}
