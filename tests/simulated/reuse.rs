//! What the cache already holds answers more than the question that fetched it.

use zonecut_metrics::Counter;
use zonecut_tests::{Action, Chain, Simulation, Tree};
use zonecut_wire::{Rcode, Rtype};

use crate::{NSEC3, SHOP, WWW, shop};

/// The outcome, which must come without any query to a server.
fn from_cache(sim: &mut Simulation, text: &str) -> String {
    sim.take_log();
    let outcome = sim.ask(text);
    assert!(sim.take_log().is_empty(), "{text}");
    outcome
}

#[test]
fn a_cached_dname_redirects_other_names_below_it() {
    let mut sim = shop(Chain::Nsec, "old DNAME example.");
    assert_eq!(
        [sim.ask("www.old.shop.example"), sim.ask("h0.example")],
        ["192.0.2.251 AD"; 2]
    );
    sim.sent();
    assert_eq!(
        from_cache(&mut sim, "h0.old.shop.example"),
        "192.0.2.251 AD"
    );
}

#[test]
fn a_referral_answers_the_question_for_ds() {
    for (chain, is_signed) in [
        (Chain::Nsec, true),
        (Chain::Nsec, false),
        (NSEC3, false),
        (Chain::OptOut, false),
    ] {
        let mut sim = shop(chain, "");
        sim.configure(|settings| settings.aggressive_nsec = false);
        sim.signing(SHOP).take_if(|_| !is_signed);
        sim.ask(WWW);
        sim.sent();
        let outcome = from_cache(&mut sim, "shop.example DS");
        assert_eq!(
            (outcome == "NODATA AD", outcome.ends_with("AD")),
            (!is_signed, true),
            "{outcome}"
        );
        assert!(is_signed || sim.reply("shop.example DS").authority[0].is(Rtype::SOA));
    }
}

#[test]
fn nxdomain_for_a_holds_for_other_types_but_not_the_other_way_round() {
    let mut sim = shop(None, "");
    assert_eq!(sim.ask("none.shop.example"), "NXDOMAIN");
    sim.sent();
    assert_eq!(from_cache(&mut sim, "none.shop.example AAAA"), "NXDOMAIN");
    sim.script(1, |sent, reply| {
        reply.rcode = if sent.question.rtype == Rtype::A {
            reply.rcode
        } else {
            Rcode::NXDOMAIN
        };
        Action::Send
    });
    assert_eq!(
        [sim.ask("www.shop.example HTTPS"), sim.ask(WWW)],
        ["NXDOMAIN", "192.0.2.1"]
    );
}

#[test]
fn a_negative_answer_without_soa_is_kept_for_five_seconds() {
    let mut sim = shop(None, "");
    sim.script(1, |_, reply| {
        reply.authority.clear();
        Action::Send
    });
    for _ in 0..10 {
        assert_eq!(sim.ask("www.shop.example AAAA"), "NODATA");
        sim.skip(1);
    }
    assert_eq!(
        sim.sent_to(1)
            .iter()
            .filter(|question| question.ends_with("AAAA"))
            .count(),
        2
    );
}

#[test]
fn a_cname_loop_is_cached_as_a_failure() {
    let mut sim = shop(None, "a 0 CNAME b\nb 0 CNAME a");
    assert_eq!(
        sim.reply("a.shop.example").explanation(),
        "zone a.shop.example.: its CNAME records form a loop"
    );
    assert_eq!(from_cache(&mut sim, "a.shop.example"), "SERVFAIL OTHER");
    sim.clear(SHOP);
    sim.skip(Tree::NEGATIVE_TTL);
    assert_eq!(sim.ask("a.shop.example"), "NXDOMAIN");
}

#[test]
fn a_record_that_comes_back_with_its_signature_is_not_checked_again() {
    let mut sim = shop(Chain::Nsec, "edge 5 A 192.0.2.8");
    assert_eq!(sim.ask("edge.shop.example"), "192.0.2.8 AD");
    sim.skip(10);
    let checks = sim.count(Counter::SignatureChecks);
    sim.sent();
    assert_eq!(sim.ask("edge.shop.example"), "192.0.2.8 AD");
    assert_eq!(sim.sent().len(), 1);
    assert_eq!(sim.count(Counter::SignatureChecks), checks);

    // The same signature does not pass for other data.
    sim.skip(10);
    sim.script(1, |_, reply| {
        reply.answer[0].data = [&[192, 0, 2, 66][..]].into_iter().collect();
        Action::Send
    });
    assert_eq!(sim.ask("edge.shop.example"), "SERVFAIL DNSSEC_BOGUS");
}

#[test]
fn a_chain_is_cached_whole_only_once_it_is_asked_for_again() {
    let mut sim = shop(None, "alias CNAME edge\nedge 20 A 192.0.2.8");
    assert_eq!(sim.ask("alias.shop.example"), "192.0.2.8");
    assert_eq!(from_cache(&mut sim, "alias.shop.example"), "192.0.2.8");
    assert_eq!(sim.count(Counter::CacheHits), 0);
    assert_eq!(from_cache(&mut sim, "alias.shop.example"), "192.0.2.8");
    assert_eq!(sim.count(Counter::CacheHits), 1);

    // From then on each fetch renews the whole chain.
    sim.skip(60);
    assert_eq!(sim.ask("alias.shop.example"), "192.0.2.8");
    assert_eq!(from_cache(&mut sim, "alias.shop.example"), "192.0.2.8");
    assert_eq!(sim.count(Counter::CacheHits), 2);
}

#[test]
fn a_chain_that_is_asked_for_again_shortly_before_a_link_expires_is_prefetched() {
    for records in [
        "alias 100 CNAME edge\nedge 1000 A 192.0.2.8",
        "alias 1000 CNAME edge\nedge 100 A 192.0.2.8",
    ] {
        let mut sim = shop(None, records);
        sim.configure(|settings| settings.prefetch = true);
        sim.ask("alias.shop.example");
        sim.skip(95);
        sim.take_log();
        assert_eq!(sim.reply("alias.shop.example").waited_millis, 0);
        assert_eq!(sim.sent_to(1).len(), 1, "only that link is fetched");
        assert_eq!(sim.count(Counter::Prefetches), 1);

        sim.skip(10);
        assert_eq!(from_cache(&mut sim, "alias.shop.example"), "192.0.2.8");
        assert_eq!(sim.count(Counter::CacheHits), 1);
    }
}

#[test]
fn without_prefetch_a_chain_is_cached_whole_up_to_its_end() {
    let mut sim = shop(None, "alias CNAME edge\nedge 100 A 192.0.2.8");
    sim.configure(|settings| settings.prefetch = false);
    sim.ask("alias.shop.example");
    sim.skip(95);
    for _ in 0..2 {
        assert_eq!(from_cache(&mut sim, "alias.shop.example"), "192.0.2.8");
    }
    assert_eq!(sim.count(Counter::CacheHits), 1);
    assert_eq!(sim.count(Counter::Prefetches), 0);
}
