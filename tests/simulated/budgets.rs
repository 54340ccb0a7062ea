//! When a budget is short, the zone or the client that holds most gives way.

use zonecut_metrics::Counter;
use zonecut_resolver::{MILLISECOND, SECOND};
use zonecut_tests::{Action, Chain, Simulation, query};
use zonecut_worker::ProcessBudgets;

use crate::{NSEC3, SHOP, WWW, shop};

const SOCKETS: usize = 64;

/// Returns a simulation with few sockets, and 50 zones below `co.example` whose server takes 3 s to reply.
fn with_slow_zones() -> (Simulation, ProcessBudgets) {
    let mut sim = shop(None, "* A 192.0.2.9");
    let budgets = ProcessBudgets::new(SOCKETS, 10_000, 64 << 20);
    sim.set_budgets(&budgets);
    sim.delegate("co.example", &[1]);
    sim.delegate("quick.co.example", &[3]);
    sim.add("quick.co.example", "* A 192.0.2.9");
    for number in 0..50 {
        sim.delegate(&format!("slow{number}.co.example"), &[2]);
    }
    sim.script(2, |_, _| Action::Delay(3 * SECOND));
    sim.ask("www.quick.co.example");
    (sim, budgets)
}

fn ask_over_udp(sim: &mut Simulation, text: &str) -> String {
    let pending = sim.begin_batch(&[query(text)]).remove(0);
    sim.finish(pending).outcome()
}

#[test]
fn slow_zones_give_way_to_a_sibling_under_the_same_two_labels() {
    let (mut sim, budgets) = with_slow_zones();
    for number in 0..1000 {
        drop(sim.begin_batch(&[query(&format!("n{number}.slow{}.co.example", number % 2))]));
        sim.run_for(5 * MILLISECOND);
        if number % 50 == 0 {
            let before = sim.now();
            assert_eq!(
                ask_over_udp(&mut sim, &format!("n{number}.quick.co.example")),
                "192.0.2.9"
            );
            assert!(sim.now() - before < 100 * MILLISECOND);
        }
        assert!(budgets.descriptors.used() <= SOCKETS);
    }
    assert!(sim.count(Counter::LimitDescriptors) > 0 && sim.count(Counter::LimitStartWait) > 0);
}

#[test]
fn a_client_that_waits_on_many_zones_gives_way_to_one_with_a_single_slow_question() {
    let (mut sim, _) = with_slow_zones();
    sim.script(3, |_, _| Action::Delay(1500 * MILLISECOND));
    let modest = sim.begin_batch(&[query("new.quick.co.example")]).remove(0);
    for number in 0..400 {
        drop(sim.begin_from(
            [127, 0, 0, 9].into(),
            &query(&format!("n{number}.slow{}.co.example", number % 50)),
        ));
        sim.run_for(5 * MILLISECOND);
    }
    assert_eq!(sim.finish(modest).outcome(), "192.0.2.9");
    assert!(sim.count(Counter::LimitDescriptors) > 0);
}

#[test]
fn clients_that_are_shed_get_stale_data_if_there_is_any() {
    let mut sim = shop(None, "brief 5 A 192.0.2.7");
    let budgets = ProcessBudgets::new(1000, 1000, 1 << 20);
    sim.set_budgets(&budgets);
    sim.configure(|settings| settings.serve_stale = true);
    sim.ask("brief.shop.example");
    sim.skip(10);
    sim.fail(1, None, None);
    for (text, expected) in [
        ("brief.shop.example", "192.0.2.7 STALE_ANSWER"),
        (WWW, "SERVFAIL OTHER"),
    ] {
        let pending = sim
            .begin_batch(&vec![query(text); budgets.waiting_clients.capacity + 1])
            .remove(0);
        let reply = sim.finish(pending);
        assert_eq!((reply.outcome(), reply.waited_millis), (expected.into(), 0));
    }
    assert_eq!(sim.count(Counter::LimitWaitingClients), 2);
}

#[test]
fn once_a_name_has_gone_stale_further_clients_get_it_at_once_until_it_is_fresh_again() {
    let mut sim = shop(None, "brief 5 A 192.0.2.7");
    let brief = format!("brief.{SHOP}");
    sim.configure(|settings| settings.serve_stale = true);
    for _ in 0..2 {
        sim.ask(&brief);
        sim.skip(10);
        sim.fail(1, None, None);
        assert_eq!(sim.reply(&brief).waited_millis, 1800);
        assert_eq!(sim.reply(&brief).waited_millis, 0);
        for _ in 0..40 {
            sim.run_for(300 * MILLISECOND);
            let reply = sim.reply(&brief);
            assert!(reply.outcome() == "192.0.2.7 STALE_ANSWER" && reply.waited_millis <= 150);
        }
        sim.heal(1);
        sim.skip(20);
        assert_eq!(sim.reply(&brief).explanation(), "");
    }
}

#[test]
fn a_miss_is_answered_although_its_top_level_zone_is_flushed_again_and_again() {
    let mut sim = shop(None, "");
    sim.script(1, |_, _| Action::Delay(300 * MILLISECOND));
    let pending = sim.begin(WWW);
    for _ in 0..20 {
        sim.run_for(200 * MILLISECOND);
        sim.cache().flush([&zonecut_tests::name("example")]);
    }
    assert_eq!(sim.finish(pending).outcome(), "192.0.2.1");
}

#[test]
fn a_question_that_has_waited_too_long_for_the_cpu_gets_stale_data_or_no_reply() {
    let mut sim = shop(None, "old 5 A 192.0.2.8\n* A 192.0.2.9");
    sim.configure(|settings| settings.serve_stale = true);
    sim.ask("old.shop.example");
    sim.skip(10);
    sim.sent();
    let mut pending = sim.begin_batch(&["new.shop.example", "old.shop.example"].map(query));
    sim.stall_worker(3 * SECOND);
    assert!(
        sim.finish(pending.remove(1))
            .outcome()
            .starts_with("192.0.2.8")
    );
    assert!(pending[0].try_recv().is_ok_and(|reply| reply.is_none()));
    assert_eq!(sim.count(Counter::QueriesShed), 2);
    assert!(sim.sent().is_empty());
}

#[test]
fn names_that_need_no_server_and_no_hash_do_not_wait_for_the_cpu() {
    for (chain, needs_hashes) in [(Chain::Nsec, false), (NSEC3, true)] {
        let mut sim = shop(chain, "");
        let denied = ["none.shop.example", "none"];
        for name in denied {
            assert_eq!(sim.ask(name), "NXDOMAIN AD");
        }
        sim.sent();
        let below_denied = denied.map(|name| query(&format!("below.{name}")));
        let pending = sim.begin_batch(&below_denied);
        let mut private = sim.begin_batch(&[query("1.0.0.10.in-addr.arpa PTR")]);
        // A question that has to queue is given up in this time.
        sim.stall_worker(3 * SECOND);
        assert_eq!(sim.finish(private.remove(0)).outcome(), "NXDOMAIN");
        sim.run_for(SECOND);
        for mut pending in pending {
            let outcome = pending.try_recv().unwrap().map(|reply| reply.outcome());
            let expected = if needs_hashes {
                None
            } else {
                Some("NXDOMAIN AD")
            };
            assert_eq!(outcome.as_deref(), expected);
        }
    }
}

#[test]
fn a_zone_with_a_long_and_late_backlog_takes_no_new_question_and_others_do() {
    let mut sim = shop(None, "old 5 A 192.0.2.8\n* A 192.0.2.9");
    sim.configure(|settings| settings.serve_stale = true);
    sim.delegate("calm.example", &[3]);
    sim.add("calm.example", "* A 192.0.2.7");
    sim.ask("old.shop.example");
    sim.ask("www.calm.example");
    sim.skip(10);
    let backlog: Vec<_> = (0..1100)
        .map(|number| query(&format!("n{number}.shop.example")))
        .collect();
    let _waiting = sim.begin_batch(&backlog);
    sim.stall_worker(SECOND);

    let names = ["new.shop.example", "old.shop.example", "new.calm.example"];
    let [mut new, old, calm] = sim.begin_batch(&names.map(query)).try_into().unwrap();
    assert!(new.try_recv().is_ok_and(|reply| reply.is_none()));
    assert_eq!(sim.count(Counter::QueriesShed), 2);
    assert!(sim.finish(old).outcome().starts_with("192.0.2.8"));
    assert_eq!(sim.finish(calm).outcome(), "192.0.2.7");
}
