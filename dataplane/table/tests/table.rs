use std::collections::HashMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use zonecut_table::{Guard, Table, Value};

struct Number(u32);

impl Value for Number {}

fn put(table: &Table<Number>, key: u32, pool: usize, value: u32) {
    table.insert(&key.to_be_bytes(), pool, Number(value), &[&value.to_be_bytes(), &[0; 60]], &Guard::pin());
}

fn get(table: &Table<Number>, key: u32) -> Option<u32> {
    let guard = Guard::pin();
    let item = table.get(&key.to_be_bytes(), &guard)?;
    assert_eq!(item.data[..4], item.value.0.to_be_bytes(), "an entry is never seen half written");
    Some(item.value.0)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn with_room_it_is_a_map(steps in vec((0..500u32, 0..2usize, any::<Option<u32>>()), 0..2000)) {
        let (table, mut map) = (Table::new(&[1 << 19, 1 << 19]), HashMap::new());
        for (key, pool, value) in steps {
            match value {
                Some(value) => put(&table, key, pool, value),
                None => table.remove_if(&key.to_be_bytes(), &Guard::pin(), |_| true),
            }
            map.insert(key, value);
        }
        prop_assert!(map.iter().all(|(key, value)| get(&table, *key) == *value));
        prop_assert_eq!(table.usage(0).entries + table.usage(1).entries, map.values().flatten().count());
    }
}

#[test]
fn a_flood_stays_in_its_budget_and_spares_popular_entries_and_other_pools() {
    let table = Table::new(&[1 << 20, 1 << 20]);
    (0..1000).for_each(|key| put(&table, key, usize::from(key >= 500), key));
    for key in 1000..200_000 {
        put(&table, key, 0, key);
        get(&table, key % 500);
    }
    assert_eq!((0..1000).filter(|key| get(&table, *key) != Some(*key)).collect::<Vec<_>>(), [0; 0]);
    assert!((900_000..=1 << 20).contains(&table.usage(0).bytes) && table.usage(0).evictions > 150_000);
}

#[test]
fn readers_always_find_an_entry_that_writers_replace_while_the_table_grows() {
    let table = Table::new(&[64 << 20]);
    put(&table, 0, 0, 0);
    std::thread::scope(|scope| {
        for writer in 1..=2 {
            let table = &table;
            scope.spawn(move || {
                (1..50_000)
                    .for_each(|step| [0, writer * 100_000 + step].into_iter().for_each(|key| put(table, key, 0, step)))
            });
        }
        (0..500_000).for_each(|_| assert!(get(&table, 0).is_some()));
    });
    assert_eq!(table.usage(0).entries, 99_999);
}
