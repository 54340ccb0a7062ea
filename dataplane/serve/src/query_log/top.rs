//! Ranks clients, domains and names by their queries, in bounded memory.
//!
//! Each thread counts for this minute and the last. A busy thread counts a random sample, each query of which stands for
//! several, so the cost does not grow with the rate. A full table drops its lower half, so a count can be too low.

use std::hash::Hash;
use std::net::IpAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use foldhash::HashMap;
use zonecut_cache::Seconds;
use zonecut_policy::PrefixLengths;
use zonecut_wire::{Name, Rcode};

use crate::query_state::PolicyState;

/// One query that is counted.
pub(super) struct Sample {
    /// The number of queries that it stands for.
    pub weight: u32,
    pub client: IpAddr,
    pub name: Option<Name>,
    pub rcode: Option<Rcode>,
}

const WINDOW_SECONDS: Seconds = 60;
/// The most entries in one table of one thread.
const MAX_ENTRIES: usize = 512;
/// A thread counts this many queries of each second in full. Of as many more it counts a half, then a third, and so on.
const EXACT_QUERIES: u32 = 2048;
/// After a second with more than [`EXACT_QUERIES`], a thread takes about this many samples in the next.
const SAMPLES_WHEN_BUSY: u32 = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TopTable {
    Clients,
    Domains,
    Names,
    /// The zones whose names get SERVFAIL.
    Failing,
    /// The names that the policy blocks.
    Blocked,
}

/// Keys with their numbers of queries, busiest first.
pub type Ranking = Vec<(String, u64)>;

struct Counts<K>(HashMap<K, u64>);

#[derive(Default)]
struct Window {
    number: Seconds,
    clients: Counts<IpAddr>,
    domains: Counts<Name>,
    names: Counts<Name>,
    failing: Counts<Name>,
    blocked: Counts<Name>,
}

/// The counts of one thread. Only that thread uses the atomic fields.
#[derive(Default)]
pub(super) struct TopOfThread {
    second: AtomicU32,
    queries_in_second: AtomicU32,
    /// The mean gap that the rate of the last second calls for.
    usual_gap: AtomicU32,
    /// The number of queries to pass over before the next sample.
    gap: AtomicU32,
    /// The number of queries that the next sample stands for, besides itself.
    passed: AtomicU32,
    windows: Mutex<[Window; 2]>,
}

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Eq + Clone> Counts<K> {
    fn add(&mut self, key: K, weight: u32) {
        *self.0.entry(key).or_default() += u64::from(weight);
        if self.0.len() >= MAX_ENTRIES {
            let mut counts: Vec<_> = self.0.values().copied().collect();
            let median = *counts.select_nth_unstable(MAX_ENTRIES / 2).1;
            self.0.retain(|_, count| *count > median);
        }
    }

    fn copy(&self) -> Vec<(K, u64)> {
        self.0
            .iter()
            .map(|(key, count)| (key.clone(), *count))
            .collect()
    }
}

impl TopOfThread {
    /// Returns the number of queries that this one stands for, or `None` if it is not in the sample.
    #[inline]
    pub fn sample(&self, now: Seconds) -> Option<u32> {
        let gap = self.gap.load(Relaxed);
        let passed = self.passed.load(Relaxed);
        if gap > 0 && self.second.load(Relaxed) == now {
            self.gap.store(gap - 1, Relaxed);
            self.passed.store(passed + 1, Relaxed);
            return None;
        }
        Some(self.plan_next_sample(now, passed))
    }

    #[cold]
    fn plan_next_sample(&self, now: Seconds, passed: u32) -> u32 {
        let last_second = self.second.swap(now, Relaxed);
        let mut earlier = self.queries_in_second.load(Relaxed);
        let mut weight = passed + 1;
        if last_second != now {
            let was_busy = last_second + 1 == now && earlier > EXACT_QUERIES;
            let usual_gap = if was_busy {
                earlier / SAMPLES_WHEN_BUSY
            } else {
                0
            };
            self.usual_gap.store(usual_gap, Relaxed);
            earlier = 0;
            weight = 1;
        }
        self.queries_in_second.store(earlier + weight, Relaxed);
        // The gap is random, or a client that asks in a fixed rhythm could be missed or overrated.
        let mean_gap = self.usual_gap.load(Relaxed).max(earlier / EXACT_QUERIES);
        self.gap
            .store(rand::random_range(0..=2 * mean_gap), Relaxed);
        self.passed.store(0, Relaxed);
        weight
    }

    /// Counts a sample. It is lost if a reader has the tables at that moment.
    #[cold]
    pub fn add(
        &self,
        now: Seconds,
        cache: Option<&zonecut_cache::Cache>,
        sample: Sample,
        state: &PolicyState,
    ) {
        let Sample {
            weight,
            client,
            name,
            rcode,
        } = sample;
        let Ok(mut windows) = self.windows.try_lock() else {
            return;
        };
        let number = now / WINDOW_SECONDS;
        let window = &mut windows[number as usize % 2];
        if window.number != number {
            *window = Window {
                number,
                ..Window::default()
            };
        }
        window.clients.add(client, weight);
        let Some(name) = name else { return };
        let zone = cache.map(|cache| cache.cuts.deepest_known(&name).accountable_for(&name));
        let domain = name.suffix(zone.map_or(0, |zone| zone.label_count()).max(2));
        if rcode == Some(Rcode::SERVFAIL) {
            let zone = state
                .failure
                .as_ref()
                .and_then(|failure| failure.zone.as_ref());
            window.failing.add(zone.unwrap_or(&domain).clone(), weight);
        } else if state.blocked_by.is_some() {
            window.blocked.add(name.clone(), weight);
        }
        window.domains.add(domain, weight);
        window.names.add(name, weight);
    }
}

pub(super) fn rank<'a>(
    threads: impl Iterator<Item = &'a TopOfThread>,
    table: TopTable,
    now: Seconds,
    limit: usize,
    mask: PrefixLengths,
) -> Ranking {
    let mut clients = Vec::new();
    let mut names = Vec::new();
    for thread in threads {
        let windows = thread
            .windows
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        for window in windows
            .iter()
            .filter(|window| window.number + 1 >= now / WINDOW_SECONDS)
        {
            match table {
                TopTable::Clients => clients.push(window.clients.copy()),
                TopTable::Domains => names.push(window.domains.copy()),
                TopTable::Names => names.push(window.names.copy()),
                TopTable::Failing => names.push(window.failing.copy()),
                TopTable::Blocked => names.push(window.blocked.copy()),
            }
        }
    }
    let clients = clients
        .into_iter()
        .flatten()
        .map(|(client, count)| (mask.describe(client), count));
    let mut sums = HashMap::<String, u64>::default();
    for (key, count) in clients.chain(
        names
            .into_iter()
            .flatten()
            .map(|(name, count)| (name.to_string(), count)),
    ) {
        *sums.entry(key).or_default() += count;
    }
    let mut ranking = Ranking::from_iter(sums);
    ranking.sort_by(|first, second| (second.1, &first.0).cmp(&(first.1, &second.0)));
    ranking.truncate(limit);
    ranking
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_samples_of_a_busy_second_are_few_and_stand_for_nearly_all_its_queries() {
        let top = TopOfThread::default();
        let weights: Vec<_> = (0..1_000_000).filter_map(|_| top.sample(7)).collect();
        assert!(
            weights.len() < 20_000
                && weights[..EXACT_QUERIES as usize]
                    .iter()
                    .all(|weight| *weight == 1)
        );
        assert!((999_000..=1_000_000).contains(&weights.iter().sum::<u32>()));
        assert_eq!(top.sample(8), Some(1));
    }

    #[test]
    fn a_thread_that_stays_busy_samples_from_the_start_and_is_exact_again_once_it_is_calm() {
        let top = TopOfThread::default();
        let sample = |second, queries| -> Vec<_> {
            (0..queries).filter_map(|_| top.sample(second)).collect()
        };
        sample(1, 10_000);
        let weights = sample(2, 10_000);
        assert!(weights.len() < 2 * SAMPLES_WHEN_BUSY as usize);
        assert!((9_900..=10_000).contains(&weights.iter().sum::<u32>()));
        assert_eq!(sample(4, 100), [1; 100]);
    }

    #[test]
    fn a_key_with_one_query_in_a_hundred_keeps_its_count_in_a_flood_of_others() {
        let mut counts = Counts::default();
        for number in 0..100_000 {
            counts.add(if number % 100 == 0 { 0 } else { number }, 1);
        }
        assert!(counts.0.len() < MAX_ENTRIES);
        assert_eq!(counts.0[&0], 1000);
    }
}
