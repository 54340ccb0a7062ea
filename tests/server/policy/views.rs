//! How a query gets its view, and forward zones that hold for only some clients or only at first.

use std::net::UdpSocket;

use zonecut_tests::testbed::{exchange, in_netns};
use zonecut_tests::{Chain, Mock, query};

use crate::tls::issue;
use crate::{SHOP, WWW, expect, shop};

#[test]
fn the_path_goes_before_the_destination_and_that_before_the_client() {
    in_netns(|| {
        let mut testbed = shop(None);
        issue(&testbed, "own", "dns.isp.example");
        testbed.write("clients", "\u{feff}# offices\r\n127.0.0.1 127.0.9.0/24\r\n");
        let view = |number: u8, condition: &str| {
            format!(
                "[[view]]\nname = 'v{number}'\n{condition}\nlocal.records = ['view A 10.0.0.{number}']\n"
            )
        };
        let views = [
            view(1, "clients-file = 'clients'"),
            view(2, "destinations = ['127.0.0.2']\nallow = ['127.0.7.0/24']"),
            view(3, "destinations = ['127.0.0.2']\nclients = ['127.0.9.9']"),
            view(4, "doh-paths = ['/family']"),
        ];
        for listen in ["'127.0.0.1', '127.0.0.2'", "'0.0.0.0'"] {
            // NSD has port 53 on some addresses, so a wildcard needs another.
            let plain = listen
                .replace("',", ":5300',")
                .trim_end_matches('\'')
                .to_owned()
                + ":5300'";
            testbed.start(&format!(
                "server.listen = [{plain}]\nserver.allow = ['127.0.0.1', '127.0.9.0/24']\n\
                 tls = {{ certificate = 'own.pem', key = 'own.key', doh = [{listen}], doq = [{listen}] }}\n{}",
                views.concat()
            ));
            for (arguments, expected) in [
                ("@127.0.0.1", "10.0.0.1"),
                ("@127.0.0.2", "10.0.0.2"),
                ("@127.0.0.2 +tcp", "10.0.0.2"),
                ("@127.0.0.2 +https", "10.0.0.2"),
                ("@127.0.0.2 +quic", "10.0.0.2"),
                ("@127.0.0.2 -b 127.0.9.9", "10.0.0.3"),
                ("@127.0.0.2 +https=/family", "10.0.0.4"),
                ("@127.0.0.2 -b 127.0.7.7", "10.0.0.2"),
                ("@127.0.0.1 -b 127.0.7.7", "REFUSED"),
            ] {
                let port = if arguments.contains("+https") || arguments.contains("+quic") {
                    ""
                } else {
                    "-p 5300"
                };
                let said = testbed.shell(&format!("kdig {port} {arguments} view"));
                assert!(said.contains(expected), "{listen}: {arguments}: {said}");
            }
        }
    });
}

#[test]
fn the_answers_of_a_views_forward_zone_reach_no_other_view() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed.tree.add("example", "alias CNAME www.shop");
        testbed.tree.host(SHOP, 2, &[2]);
        testbed.tree.host(SHOP, 3, &[3]);
        let view = |host: u8, server: u8| {
            format!(
                "[[view]]\nname = 'v{host}'\nclients = ['127.0.8.{host}']\nstub = [{{ zone = '{SHOP}', servers = ['127.0.1.{server}'] }}]\n"
            )
        };
        testbed.start(&(view(2, 2) + &view(3, 3)));
        let ask_all =
            |name| [2, 1, 3].map(|host| testbed.ask_from(&format!("127.0.8.{host}"), name));
        // A chain becomes a hit with its third query.
        for name in [WWW, WWW, "alias.example", "alias.example", "alias.example"] {
            assert_eq!(ask_all(name), ["192.0.2.2", "192.0.2.1", "192.0.2.3"]);
        }
        assert_eq!(testbed.counter("cache_hits"), 6);

        testbed.reload(&(view(3, 3) + &view(2, 3)));
        assert_eq!(
            ask_all("alias.example"),
            ["192.0.2.3", "192.0.2.1", "192.0.2.3"]
        );
        assert_eq!(
            testbed.counter("cache_hits"),
            9,
            "views with the same routes share the cache that those have filled"
        );
        testbed.ctl(&format!("flush {SHOP}")).unwrap();
        ask_all(WWW);
        assert_eq!(
            testbed.counter("cache_hits"),
            10,
            "only the second of those views has a hit"
        );
        ask_all("alias.example");
        assert_eq!(
            testbed.counter("cache_hits"),
            10,
            "the chains that lead into the flushed zone have gone from all views"
        );
    });
}

#[test]
fn a_zone_that_is_forwarded_first_is_resolved_only_when_its_servers_fail() {
    in_netns(|| {
        let mut testbed = shop(Chain::Nsec);
        *testbed.tree.signing("plain.example") = None;
        testbed.tree.delegate("plain.example", &[1]);
        let _silent = UdpSocket::bind("127.0.0.3:53").unwrap();
        let _forwarder = Mock::start("127.0.0.4:53", |query, _| {
            Some(Mock::answer(query, 60, &[10, 0, 0, 4]).to_bytes())
        });
        let forward = |zone: &str, server: &str| {
            format!("forward = [{{ zone = '{zone}', servers = ['{server}'], first = true }}]")
        };
        testbed.start(&forward("plain.example", "127.0.0.4"));
        expect(&testbed, &[("www.plain.example", "10.0.0.4")]);
        testbed.reload(&forward(SHOP, "127.0.0.4"));
        assert!(
            testbed.ask(WWW).starts_with("SERVFAIL"),
            "bogus data is no failure of the forwarder"
        );
        for (zone, server) in [(".", "127.0.0.3"), (".", "127.0.0.66"), (SHOP, "127.0.0.3")] {
            testbed.reload(&forward(zone, server));
            expect(
                &testbed,
                &[
                    (WWW, "192.0.2.1 AD"),
                    ("nope.shop.example", "NXDOMAIN AD"),
                    (WWW, "192.0.2.1 AD"),
                ],
            );
        }
    });
}

#[test]
fn a_server_that_is_never_asked_leaves_its_zone_to_the_others() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed.tree.delegate("two.example", &[1, 2]);
        testbed.start("resolver.never-ask = ['127.0.1.0/31']");
        assert!((0..8).all(|number| testbed.ask(&format!("h{number}.two.example")) == "192.0.2.2"));
        assert!(
            exchange("127.0.0.1:53", &query(WWW).to_bytes())
                .explanation()
                .contains("may be queried")
        );
    });
}

#[test]
fn an_address_in_two_clients_files_goes_to_the_first_view() {
    in_netns(|| {
        let mut testbed = shop(None);
        let mut config = String::new();
        for (number, clients) in [
            (1, "127.0.9.1"),
            (2, "127.0.9.1\n127.0.9.2"),
            (3, "# nobody yet"),
        ] {
            testbed.write(&format!("clients{number}"), clients);
            config += &format!(
                "[[view]]\nclients-file = 'clients{number}'\nlocal.records = ['view A 10.0.0.{number}']\n"
            );
        }
        testbed.start(&config);
        assert_eq!(testbed.ask_from("127.0.9.1", "view"), "10.0.0.1");
        assert_eq!(testbed.ask_from("127.0.9.2", "view"), "10.0.0.2");
        testbed.await_log("127.0.9.1");
        testbed.await_log("clients3");
    });
}

#[test]
fn a_views_cache_and_stale_answers_outlast_an_upgrade_and_a_restart() {
    in_netns(|| {
        let mut testbed = shop(None);
        let server = Mock::start("127.0.5.1:53", |query, _| {
            Some(Mock::answer(query, 60, &[10, 0, 0, 1]).to_bytes())
        });
        let config = "cache.snapshot = 'snapshot'\n[testing]\n[[view]]\nname = 'office'\nclients = ['127.0.9.1']\n\
            stub = [{ zone = 'corp.example', servers = ['127.0.5.1'] }]";
        testbed.start(config);
        assert_eq!(
            testbed.ask_from("127.0.9.1", "portal.corp.example"),
            "10.0.0.1"
        );
        assert!(
            testbed
                .ctl("dump corp.example")
                .unwrap()
                .contains("10.0.0.1")
        );
        drop(server);
        testbed.ctl("snapshot").unwrap();
        testbed.start(config);
        assert_eq!(
            testbed.ask_from("127.0.9.1", "portal.corp.example"),
            "10.0.0.1"
        );

        testbed.ctl("skip-time 100").unwrap();
        testbed.upgrade();
        assert_eq!(
            testbed.ask_from("127.0.9.1", "portal.corp.example"),
            "10.0.0.1 STALE_ANSWER"
        );
        assert_eq!(testbed.ask("portal.corp.example"), "NXDOMAIN");
    });
}
