//! Executes `ctl queries`, `ctl top` and `ctl outstanding`.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use zonecut_resolver::SECOND;
use zonecut_serve::{Cursor, LoggedQuery, QueryLog, TopTable};
use zonecut_wire::{Name, Question, Rcode};
use zonecut_worker::{Command, OutstandingQuery};

use super::Inspector;
use crate::daemon::off_thread;
use crate::monitor::stats;
use zonecut_admin::Output;
use zonecut_admin::ctl::{Queries, Table, arguments};
use zonecut_admin::reports::Rows;
use zonecut_admin::reports::traffic::{Live, Outstanding, RecentQuery, TopEntry};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);
/// The most queries that one search returns, since they are all held while they are sent.
const MAX_FOUND: usize = 100_000;
const LIVE_ENTRIES: usize = 100;

#[derive(Clone)]
struct Filter {
    clients: Option<IpNet>,
    zone: Option<Name>,
    rcode: Option<Rcode>,
    subscriber_id: Option<String>,
    since: SystemTime,
}

impl Filter {
    fn new(request: &Queries) -> Result<Self, String> {
        Ok(Self {
            clients: request
                .client
                .as_deref()
                .map(arguments::network)
                .transpose()?,
            zone: request
                .name
                .as_deref()
                .map(arguments::domain_name)
                .transpose()?,
            rcode: request.rcode.as_deref().map(arguments::rcode).transpose()?,
            subscriber_id: request.subscriber.clone(),
            since: SystemTime::UNIX_EPOCH
                + Duration::from_secs(request.since.unwrap_or(0).min(u32::MAX.into())),
        })
    }

    /// Returns whether a query is wanted. A masked client is, if any of its addresses is.
    fn matches(&self, log: &QueryLog, query: &LoggedQuery) -> bool {
        let overlaps = |wanted: IpNet| {
            wanted.contains(&query.client)
                || log.config.mask.network_of(query.client).contains(&wanted)
        };
        self.clients.is_none_or(overlaps)
            && query.time >= self.since
            && (self.subscriber_id.is_none() || query.subscriber_id == self.subscriber_id)
            && self
                .zone
                .as_ref()
                .is_none_or(|zone| query.name.is_subdomain_of(zone))
            && self.rcode.is_none_or(|rcode| query.rcode == Some(rcode))
    }
}

impl Inspector {
    fn query_log(&self) -> Option<Arc<QueryLog>> {
        self.state.config().query_log.clone()
    }

    pub async fn queries(&self, request: &Queries, out: &Output) -> Result<(), String> {
        let filter = Filter::new(request)?;
        let mut limit = request.limit.unwrap_or(MAX_FOUND).min(MAX_FOUND);
        let mut cursor = Cursor::default();
        let mut last_log = None;
        loop {
            let log = self.query_log().filter(|log| log.config.recent > 0);
            let log = log.ok_or(
                "no queries are kept; set `recent` in the config's [query-log], and reload",
            )?;
            // A reload may have begun another log.
            if !last_log
                .replace(log.clone())
                .is_some_and(|last| Arc::ptr_eq(&last, &log))
            {
                cursor = Cursor::default();
            }
            let room = self
                .readers
                .reserve(log.search_bytes(&cursor, limit))
                .await?;
            let mask = log.config.mask;
            let filter = filter.clone();
            let search = move || {
                (
                    log.search(&mut cursor, limit, |query| filter.matches(&log, query)),
                    cursor,
                )
            };
            let found;
            (found, cursor) = off_thread("queries", search)
                .await
                .map_err(|error| error.to_string())?;
            room.shrink_to(found.bytes());
            out.lines(
                found.iter().map(|query| RecentQuery::new(query, mask)),
                &room,
            )
            .await?;
            drop((found, room));
            limit = MAX_FOUND;
            if !request.follow {
                return Ok(());
            }
            tokio::time::sleep(FOLLOW_INTERVAL).await;
            self.lifecycle.ensure_serving()?;
        }
    }

    pub fn top(&self, table: Table, limit: usize) -> Result<Rows<TopEntry>, String> {
        let log = self
            .query_log()
            .filter(|log| log.config.ranks)
            .ok_or("the config has `query-log.top = false`")?;
        let table = match table {
            Table::Clients => TopTable::Clients,
            Table::Domains => TopTable::Domains,
            Table::Names => TopTable::Names,
            Table::Failing => TopTable::Failing,
            Table::Blocked => TopTable::Blocked,
        };
        Ok(Rows(
            log.ranking(table, self.now(), limit)
                .into_iter()
                .map(|(key, queries)| TopEntry { key, queries })
                .collect(),
        ))
    }

    pub fn live(&self) -> Live {
        let tables = [
            ("clients", Table::Clients),
            ("domains", Table::Domains),
            ("busiest names", Table::Names),
            ("failing zones", Table::Failing),
            ("blocked names", Table::Blocked),
        ];
        let ranked = |(heading, table): (&str, _)| {
            Some((heading.into(), self.top(table, LIVE_ENTRIES).ok()?.0))
        };
        Live {
            counters: stats(&self.monitor),
            resolutions: self.monitor.buckets(|counters| &counters.resolutions),
            tables: tables.into_iter().filter_map(ranked).collect(),
        }
    }

    pub async fn outstanding(&self, limit: usize) -> Rows<Outstanding> {
        let mut all = Vec::new();
        for (worker, commands) in self.workers.iter().enumerate() {
            let own = commands
                .ask(|result| Command::ListOutstanding(limit, result))
                .await;
            all.extend(own.into_iter().flatten().map(|query| (worker, query)));
        }
        all.sort_by_key(|(_, query)| query.arrived);
        let views = self.state.views();
        let describe = |(
            worker,
            OutstandingQuery {
                question: Question { name, rtype },
                view,
                client,
                waiters,
                arrived,
            },
        )| {
            Outstanding {
                zone: views
                    .get(view)
                    .map_or_else(Name::root, |view| view.cache.cuts.deepest_known(&name).name)
                    .to_string(),
                name: name.to_string(),
                rtype: rtype.to_string(),
                client,
                waiting: waiters,
                seconds: self.state.clock.now().saturating_sub(arrived) as f64 / SECOND as f64,
                worker,
            }
        };
        Rows(all.into_iter().take(limit).map(describe).collect())
    }
}
