//! IDELEG. Host 1 serves the NS delegation, so an answer from any other shows that IDELEG was followed.

use zonecut_resolver::{IdelegMode, MILLISECOND};
use zonecut_tests::{Action, Chain, Simulation, Tree, records};
use zonecut_wire::{Rcode, RdataList, Rtype};

use crate::{NSEC3, SHOP, SIGNED, WWW, shop};

const EVERY: [Option<Chain>; 4] = [None, Some(Chain::Nsec), Some(NSEC3), Some(Chain::OptOut)];

/// The child is also on hosts 2 and 3, and `operator` is on host 9.
fn delegated(chain: impl Into<Option<Chain>>, deleg: &[&str], at_operator: &str) -> Simulation {
    let mut sim = shop(chain, "");
    for host in [2, 3] {
        sim.host(SHOP, host, &[1]);
    }
    for record in deleg.iter() {
        sim.add_deleg(SHOP, record);
    }
    sim.delegate("operator", &[9]);
    sim.add("operator", at_operator);
    sim
}

fn ideleg(priority: u16, host: u8) -> String {
    format!("IDELEG {}", Tree::service(priority, SHOP, host))
}

fn svcb(owner: &str, host: u8) -> String {
    format!("{owner} SVCB {}\n", Tree::service(1, "operator", host))
}

fn host_for(sim: &mut Simulation, text: &str) -> String {
    sim.ask(text)
        .trim_start_matches("192.0.2.")
        .trim_end_matches(" AD")
        .into()
}

fn deleg_queries(sim: &mut Simulation) -> Vec<String> {
    let mut queries = sim.sent_to(Tree::TLD);
    queries.retain(|question| question.contains("_deleg"));
    queries.sort();
    queries
}

#[test]
fn ideleg_wins_in_both_timings_and_the_childs_ns_does_not_replace_it() {
    for (chain, mode) in EVERY.into_iter().flat_map(|chain| {
        [IdelegMode::AfterReferral, IdelegMode::Parallel].map(|mode| (chain, mode))
    }) {
        let mut sim = delegated(chain, &[&ideleg(1, 2)], "");
        sim.configure(|settings| settings.ideleg = mode);
        assert_eq!(
            sim.ask(WWW),
            if chain.is_some() {
                "192.0.2.2 AD"
            } else {
                "192.0.2.2"
            }
        );
        sim.ask("shop.example NS");
        assert_eq!(host_for(&mut sim, "h0.shop.example"), "2");
        assert!(sim.sent_to(1).is_empty());
    }
}

#[test]
fn priorities_order_the_servers_and_dead_ones_are_not_replaced_by_ns() {
    let mut sim = delegated(
        None,
        &[
            &ideleg(2, 2),
            &ideleg(1, 3),
            &(ideleg(1, 1) + " mandatory=key999 key999=x"),
        ],
        "",
    );
    assert_eq!(host_for(&mut sim, WWW), "3");
    sim.fail(3, None, None);
    assert_eq!(host_for(&mut sim, "h0.shop.example"), "2");
    sim.fail(2, None, None);
    assert_eq!(
        sim.ask("h1.shop.example"),
        "SERVFAIL NO_REACHABLE_AUTHORITY"
    );
    assert!(sim.sent_to(1).is_empty());
}

#[test]
fn only_harmless_ports_are_honoured() {
    for (port, used) in [(5353, 5353), (25, 53)] {
        let mut sim = delegated(None, &[&format!("{} port={port}", ideleg(1, 2))], "");
        assert_eq!(host_for(&mut sim, WWW), "2");
        assert!(
            sim.sent()
                .iter()
                .filter(|sent| sent.host == 2)
                .all(|sent| sent.endpoint.address.port() == used)
        );
    }
}

#[test]
fn every_kind_of_alias_is_followed_even_with_the_control_thread_stalled() {
    let cases = [
        (
            "IDELEG 1 dns.operator.",
            format!("dns A {}", Tree::address(2)),
        ),
        ("CNAME _dns.ns.operator.", svcb("_dns.ns", 2)),
        ("CNAME cut.operator.", format!("cut {}", ideleg(1, 2))),
        ("IDELEG 0 ns.operator.", svcb("_dns.ns", 2) + &svcb("ns", 3)),
        ("IDELEG 0 cut.operator.", format!("cut {}", ideleg(1, 2))),
        (
            "IDELEG 0 a.operator.",
            format!(
                "_dns.a SVCB 0 b.operator.\n{}{}{}",
                svcb("b", 2),
                svcb("_dns.b", 3),
                svcb("_dns.a", 3)
            ),
        ),
    ];
    for ((deleg, at_operator), (chain, is_stalled)) in cases
        .iter()
        .flat_map(|case| [(None, true), (Some(Chain::Nsec), false)].map(|way| (case, way)))
    {
        let mut sim = delegated(chain, &[deleg], at_operator);
        if is_stalled {
            sim.stall_control();
        }
        assert_eq!(host_for(&mut sim, WWW), "2", "{deleg} {at_operator}");
    }
}

#[test]
fn choices_share_the_load_and_stand_in_for_each_other() {
    let run = |seed, at_operator: &str| {
        let mut sim = Simulation::seeded(None, seed);
        sim.delegate(SHOP, &[1]);
        for host in [2, 3] {
            sim.host(SHOP, host, &[host]);
        }
        for record in [&ideleg(1, 2), "IDELEG 0 ns.operator."] {
            sim.add_deleg(SHOP, record);
        }
        sim.delegate("operator", &[9]);
        sim.add("operator", at_operator);
        host_for(&mut sim, WWW)
    };
    let used: Vec<_> = (0..16).map(|seed| run(seed, &svcb("_dns.ns", 3))).collect();
    assert!(used.contains(&"2".into()) && used.contains(&"3".into()));
    assert!((0..8).all(|seed| run(seed, &svcb("_dns.ns", 66)) == "2" && run(seed, "") == "2"));
}

#[test]
fn aliases_that_loop_or_lead_nowhere_fail_within_bounds() {
    let fan: String = (0..20)
        .map(|number| {
            format!(
                "fan IDELEG 0 n{number}.fan.operator.\n*.fan IDELEG 0 m{number}.fan.operator.\n"
            )
        })
        .collect();
    for (target, at_operator) in [
        ("a", "_dns.a SVCB 0 b.operator.\nb SVCB 0 _dns.a.operator."),
        ("a", ""),
        ("a.shop", ""),
        ("fan", &fan),
    ] {
        let target = if target == "a.shop" {
            "a.shop.example.".into()
        } else {
            format!("{target}.operator.")
        };
        let mut sim = delegated(None, &[&format!("IDELEG 0 {target}")], at_operator);
        assert!(sim.ask(WWW).starts_with("SERVFAIL"));
        let sent = sim.sent();
        assert!(
            sent.len() < 100 && sent.iter().all(|sent| sent.host != 1),
            "{target}: {}",
            sent.len()
        );
    }
}

#[test]
fn ns_counts_after_a_denial_or_an_alias_to_the_root() {
    for chain in EVERY {
        for deleg in [
            "IDELEG 0 .",
            "TXT other",
            "CNAME nothing.operator.",
            "CNAME legacy.operator.",
        ] {
            assert_eq!(
                host_for(&mut delegated(chain, &[deleg], "legacy IDELEG 0 ."), WWW),
                "1",
                "{deleg}"
            );
        }
    }
}

#[test]
fn only_a_real_deleg_label_of_the_parent_counts() {
    for chain in [None, Some(Chain::Nsec), Some(NSEC3)] {
        let mut sim = delegated(chain, &[], &format!("cut {}", ideleg(1, 2)));
        sim.add("example", "* CNAME cut.operator.");
        assert_eq!(
            host_for(&mut sim, WWW),
            "1",
            "a wildcard at the apex, {chain:?}"
        );
        for host in [9, Tree::TLD] {
            let mut sim = delegated(chain, &[], "");
            sim.delegate("_deleg.example", &[host]);
            sim.add("_deleg.example", &format!("shop {}", ideleg(1, 2)));
            assert_eq!(
                host_for(&mut sim, WWW),
                "1",
                "a zone of that name on host {host}, {chain:?}"
            );
        }
    }
}

#[test]
fn absence_is_learned_once_for_each_negative_ttl() {
    for chain in EVERY {
        let mut sim = delegated(chain, &[], "");
        for zone in ["b.example", "c.example"] {
            sim.delegate(zone, &[1]);
        }
        sim.ask(WWW);
        let first = deleg_queries(&mut sim);
        assert!(first.len() <= if chain.is_some() { 1 } else { 2 } && !first.is_empty());
        sim.ask("www.b.example");
        assert!(deleg_queries(&mut sim).is_empty());
        sim.host("c.example", 2, &[2]);
        sim.add_deleg("c.example", &ideleg(1, 2));
        sim.skip(Tree::NEGATIVE_TTL);
        assert_eq!(host_for(&mut sim, "www.c.example"), "2");
    }
}

#[test]
fn a_supporting_server_needs_no_deleg_queries() {
    for chain in EVERY {
        let mut sim = delegated(chain, &[&ideleg(1, 2)], "");
        sim.delegate("plain.example", &[1]);
        sim.set_support(Tree::TLD, true);
        assert_eq!(
            [WWW, "www.plain.example"].map(|text| host_for(&mut sim, text)),
            ["2", "1"]
        );
        assert!(deleg_queries(&mut sim).is_empty());
    }
}

#[test]
fn an_unsigned_parent_that_drops_deleg_queries_costs_one_short_wait() {
    let mut sim = delegated(None, &[&ideleg(1, 2)], "");
    sim.delegate("plain.example", &[1]);
    sim.fail(Tree::TLD, Some(Rtype::IDELEG), None);
    let first = sim.reply(WWW);
    let sibling = sim.reply("www.plain.example");
    assert_eq!([first.outcome(), sibling.outcome()], ["192.0.2.1"; 2]);
    assert!(first.waited_millis < 1000 && sibling.waited_millis < 100);
}

#[test]
fn a_signed_parent_with_deleg_cannot_be_downgraded() {
    for chain in SIGNED {
        for rcode in [None, Some(Rcode::SERVFAIL), Some(Rcode::NXDOMAIN)] {
            let mut sim = delegated(chain, &[&ideleg(1, 2)], "");
            sim.fail(Tree::TLD, Some(Rtype::IDELEG), rcode);
            assert!(sim.ask(WWW).starts_with("SERVFAIL "), "{rcode:?}");
            assert!(sim.sent_to(1).is_empty());
        }
        let mut sim = delegated(chain, &[], "");
        sim.fail(Tree::TLD, Some(Rtype::IDELEG), None);
        assert_eq!(sim.ask(WWW), "192.0.2.1 AD");
    }
}

#[test]
fn a_forged_answer_to_the_probe_does_not_make_ns_stand_in_for_an_alias_that_fails() {
    for chain in SIGNED {
        let mut sim = delegated(chain, &["CNAME config.operator."], "");
        sim.fail(9, None, Some(Rcode::REFUSED));
        sim.script(Tree::TLD, |sent, reply| {
            if sent.question.to_string() == "_deleg.example. NS" {
                reply.answer = records("_deleg.example. CNAME www.example.");
                reply.authority.clear();
            }
            Action::Send
        });
        assert!(sim.ask(WWW).starts_with("SERVFAIL "));
        let sent = sim.sent();
        assert!(
            sent.iter()
                .any(|sent| sent.question.to_string() == "_deleg.example. NS")
        );
        assert!(sent.iter().all(|sent| sent.host != 1));
    }
}

#[test]
fn forged_or_stripped_ideleg_is_bogus() {
    for (is_in_referral, is_stripped) in
        [(false, false), (false, true), (true, false), (true, true)]
    {
        let mut sim = delegated(Chain::Nsec, &[&ideleg(1, 2)], "");
        sim.set_support(Tree::TLD, is_in_referral);
        sim.script(Tree::TLD, move |_, reply| {
            for rrset in reply
                .answer
                .iter_mut()
                .chain(&mut reply.authority)
                .filter(|rrset| rrset.rtype == Rtype::IDELEG)
            {
                rrset.data = records(&format!(". {}", ideleg(1, 3))).remove(0).data;
                rrset.signatures = if is_stripped {
                    RdataList::default()
                } else {
                    rrset.signatures.clone()
                };
            }
            Action::Send
        });
        assert_eq!(
            sim.ask(WWW),
            if is_stripped {
                "SERVFAIL RRSIGS_MISSING"
            } else {
                "SERVFAIL DNSSEC_BOGUS"
            }
        );
        assert!(sim.sent().iter().all(|sent| ![1, 3].contains(&sent.host)));
    }
}

#[test]
fn only_parallel_mode_finds_a_cut_without_ns() {
    for (mode, expected) in [
        (IdelegMode::Parallel, "2"),
        (IdelegMode::AfterReferral, "NXDOMAIN"),
    ] {
        for chain in [None, Some(Chain::Nsec)] {
            let mut sim = Simulation::new(chain);
            sim.configure(|settings| settings.ideleg = mode);
            sim.host(SHOP, 2, &[2]);
            sim.add("example", &format!("shop._deleg 300 {}", ideleg(1, 2)));
            sim.script(Tree::TLD, |sent, _| {
                Action::Delay(if sent.question.rtype == Rtype::IDELEG {
                    50 * MILLISECOND
                } else {
                    0
                })
            });
            assert_eq!(host_for(&mut sim, WWW), expected);
            sim.clear("example");
            sim.skip(301);
            assert_eq!(host_for(&mut sim, WWW), "NXDOMAIN");
        }
    }
}

#[test]
fn priming_takes_the_roots_own_ideleg() {
    let mut sim = Simulation::new(Chain::Nsec);
    sim.host(".", 2, &[Tree::ROOT]);
    sim.add(".", &format!("_deleg IDELEG {}", Tree::service(1, ".", 2)));
    sim.ask("www.");
    sim.sent();
    assert_eq!(sim.ask("h0."), "192.0.2.2 AD");
}
