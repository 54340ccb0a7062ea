use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Map, Value};
use zonecut_cache::Cache;
use zonecut_resolver::{Counter, Counters};

use crate::log::DROPPED_LINES;

/// The sums over all threads.
pub fn stats(threads: &[Arc<Counters>], cache: &Cache) -> String {
    let mut object = Map::new();
    for (counter, name) in Counter::ALL {
        object.insert((*name).into(), threads.iter().map(|counters| counters.get(*counter)).sum::<u64>().into());
    }
    for (kind, usage) in cache.usage() {
        object.insert(format!("cache_{kind}_entries"), usage.entries.into());
        object.insert(format!("cache_{kind}_bytes"), usage.bytes.into());
        object.insert(format!("cache_{kind}_evictions"), usage.evictions.into());
    }
    object.insert("log_lines_dropped".into(), DROPPED_LINES.load(Relaxed).into());
    format!("{:#}", Value::Object(object))
}
