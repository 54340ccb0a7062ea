//! Metrics, health, dnstap, logs, and the views of `ctl` and `top`.

use std::os::unix::net::UnixListener;

use serde_json::Value;
use zonecut_tests::testbed::{Testbed, in_netns, wait_until};
use zonecut_tests::{Chain, Key};

use crate::{SHOP, WWW, shop};

const METRICS: &str = "server.metrics = '127.0.0.1:9153'";
/// A quote, a line end, an escape sequence and markup.
const NASTY: &str = r#"a\"\010\027[31m<b>.shop.example"#;

fn fetch(testbed: &Testbed, route: &str) -> String {
    testbed.shell(&format!(
        "curl -sS --noproxy '*' -w '%{{http_code}}' http://127.0.0.1:9153{route}"
    ))
}

/// Starts a resolver whose config has all that some metric depends on.
fn start_with_every_metric(testbed: &mut Testbed) {
    crate::tls::issue(testbed, "own", "dns.isp.example");
    testbed.write("rules", "@ SOA ns admin 1 1 1 1 1\nads.example CNAME .");
    testbed.write("secret", "a secret of the whole fleet");
    testbed.start(&format!(
        "{METRICS}\nlist = [{{ name = 'say \"no\" \\', rpz = 'rpz', file = 'rules' }}]\n\
         view = [{{ name = 'home', clients = ['127.0.0.1'] }}]\n\
         dnssec.negative-trust-anchors = ['bank.example']\n\
         tls = {{ certificate = 'own.pem', key = 'own.key', dot = ['127.0.0.1'] }}\n\
         fleet = {{ servers = ['redis://127.0.0.1:1'], secret-file = 'secret' }}"
    ));
}

#[test]
fn the_alerts_pass_their_tests() {
    let tests = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/server/alerts.test.yml"
    );
    zonecut_tests::testbed::shell(&format!("promtool test rules {tests}"));
}

#[test]
fn the_datagrams_that_a_full_socket_drops_are_counted() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed.start(&format!(
            "{METRICS}\nserver.workers = 1\nserver.io = 'mmsg'"
        ));
        let no_drops = "zonecut_socket_drops_total{listener=\"127.0.0.1:53\"} 0\n";
        assert!(fetch(&testbed, "/metrics").contains(no_drops));
        testbed.resolver.as_ref().unwrap().signal("STOP");
        let client = zonecut_tests::testbed::udp_client("127.0.0.1:53");
        for _ in 0..1000 {
            client.send(&[0xff; 30_000]).unwrap();
        }
        testbed.resolver.as_ref().unwrap().signal("CONT");
        let page = fetch(&testbed, "/metrics");
        assert!(page.contains("zonecut_socket_drops_total{") && !page.contains(no_drops));
    });
}

#[test]
fn promtool_accepts_the_metrics_and_every_query_of_the_dashboard_finds_them() {
    in_netns(|| {
        let mut testbed = shop(None);
        start_with_every_metric(&mut testbed);
        for name in [WWW, WWW, "ads.example"].iter() {
            drop(testbed.ask(name));
        }
        let page = fetch(&testbed, "/metrics")
            .strip_suffix("200")
            .unwrap()
            .to_owned();
        testbed.write("page", &page);
        testbed.shell("promtool check metrics <page");
        for line in [
            "zonecut_queries_total 3",
            "zonecut_queries_ipv4_total 3",
            "zonecut_queries_by_type_total{type=\"A\"} 3",
            "zonecut_view_queries_total{view=\"home\"} 3",
            "zonecut_view_blocked_total{view=\"home\"} 1",
            "zonecut_negative_trust_anchors 1",
            "zonecut_cache_hits_total 1",
            "zonecut_resolution_seconds_bucket{le=\"+Inf\"} 1",
            r#"zonecut_list_triggers{list="say \"no\" \\"} 1"#,
        ] {
            assert!(
                page.lines().any(|served| served == line),
                "{line} is not in {page}"
            );
        }

        let dashboard: Value = serde_json::from_str(include_str!(
            "../../control/zonecut/packaging/grafana-dashboard.json"
        ))
        .unwrap();
        let targets = dashboard["panels"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|panel| panel["targets"].as_array().unwrap());
        let queries: Vec<_> = targets
            .map(|target| {
                target["expr"]
                    .as_str()
                    .unwrap()
                    .replace("$__rate_interval", "1m")
            })
            .collect();
        let alerts = include_str!("../../control/zonecut/packaging/alerts.yml");
        let words = queries
            .iter()
            .map(String::as_str)
            .chain([alerts])
            .flat_map(|query| {
                query.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
            });
        let names: Vec<_> = words
            .filter(|word| word.starts_with("zonecut_") || word.starts_with("process_"))
            .collect();
        assert!(names.len() >= queries.len() && queries.len() > 20);
        for name in names {
            assert!(
                page.lines()
                    .any(|line| line.split([' ', '{']).next() == Some(name)),
                "{name}"
            );
        }
        let rules: Vec<_> = queries
            .iter()
            .map(|query| serde_json::json!({ "record": "r", "expr": query }))
            .collect();
        testbed.write(
            "rules.json",
            serde_json::json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string(),
        );
        testbed.shell("promtool check rules --lint=none rules.json");
    });
}

#[test]
fn it_is_healthy_to_the_end_but_not_ready_once_told_to_stop() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed.start(&format!("{METRICS}\nserver.drain-delay = 600"));
        assert_eq!(
            ["/health", "/ready"].map(|route| fetch(&testbed, route)),
            ["ok\n200", "ok\n200"]
        );
        assert!(fetch(&testbed, "/other").ends_with("404"));
        testbed.resolver.as_ref().unwrap().signal("TERM");
        wait_until("it is not ready", || {
            fetch(&testbed, "/ready") == "stopping\n503"
        });
        assert_eq!(
            (fetch(&testbed, "/health"), testbed.ask(WWW)),
            ("ok\n200".into(), "192.0.2.1".into())
        );
    });
}

#[test]
fn dnstap_read_understands_the_file_and_a_moved_one_is_begun_anew() {
    in_netns(|| {
        let mut testbed = shop(None);
        let all = "['client-query', 'client-response', 'resolver-query', 'resolver-response']";
        for backend in ["uring", "mmsg"] {
            testbed.start(&format!(
                "server.io = '{backend}'\ndnstap = {{ file = 'tap', identity = 'pop-1', messages = {all} }}"
            ));
            testbed.ask(WWW);
            wait_until("the reply is written", || {
                testbed.shell("dnstap-read tap || true").contains(" CR ")
            });
            testbed.shell("mv tap tap.old");
            wait_until("there is a new file", || testbed.path("tap").exists());
            testbed.dig("+tcp h1.shop.example");
            testbed.resolver = None;
            let old = testbed.shell("dnstap-read tap.old");
            let new = testbed.shell("dnstap-read -y tap");
            for kind in [" CQ 127.0.0.1:", " CR 127.0.0.1:", " RQ ", " RR "] {
                assert!(
                    old.lines()
                        .any(|line| line.contains(kind) && line.ends_with("www.shop.example/IN/A")),
                    "{old}"
                );
            }
            let parts = [
                "identity: pop-1",
                "socket_protocol: TCP",
                "query_zone: shop.example",
                "h1.shop.example. 86400 IN A 192.0.2.1",
            ];
            assert!(parts.iter().all(|part| new.contains(part)), "{new}");
        }
    });
}

#[test]
fn dnstap_reaches_a_collector_that_comes_late_and_drops_for_one_that_is_stuck() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed.start("dnstap.socket = 'tap.sock'");
        testbed.ask(WWW);
        wait_until("both messages are dropped", || {
            testbed.counter("dnstap_dropped") == 2
        });
        let collector = testbed.spawn("fstrm_capture -t protobuf:dnstap.Dnstap -u tap.sock -w tap");
        wait_until("it is connected", || {
            testbed.ask(WWW) == "192.0.2.1" && testbed.counter("dnstap_written") > 0
        });
        testbed.resolver = None;
        drop(collector);
        assert!(
            testbed
                .shell("dnstap-read tap")
                .contains("www.shop.example/IN/A")
        );

        let _never_accepts = UnixListener::bind(testbed.path("stuck.sock")).unwrap();
        testbed.start("dnstap.socket = 'stuck.sock'");
        testbed.write("queries", "medium.shop.example TXT\n");
        let output_text = testbed.shell("dnsperf -s 127.0.0.1 -e -n 20000 -q 50 -t 20 -d queries");
        assert!(
            output_text.contains("NOERROR 20000 (100.00%)")
                && testbed.counter("dnstap_dropped") > 0,
            "{output_text}"
        );
    });
}

#[test]
fn names_from_the_network_stay_text_in_both_log_formats_and_in_dumps() {
    in_netns(|| {
        let mut testbed = shop(Chain::Nsec);
        testbed.tree.signed(SHOP).ds_keys = vec![Key::number(1)];
        for format in ["text", "json"] {
            testbed.start(&format!("log.format = '{format}'"));
            assert_eq!(testbed.ask(NASTY), "SERVFAIL DNSKEY_MISSING");
            testbed.ask(&format!("{NASTY} +cd"));
            testbed.await_log("is bogus");
            let log = testbed.read("log");
            let dump = testbed.ctl("dump").unwrap();
            assert!(
                !log.contains('\x1b') && !dump.contains('\x1b') && dump.contains(r"\010\027"),
                "{log}{dump}"
            );
            let line = log.lines().find(|line| line.contains("is bogus")).unwrap();
            assert!(
                line.contains("INFO") == (format == "text") && line.contains("010"),
                "{log}"
            );
        }
        let is_whole = |line: Value| {
            ["time", "level", "message"]
                .iter()
                .all(|key| line[key].is_string())
        };
        assert!(
            testbed
                .read("log")
                .lines()
                .all(|line| is_whole(serde_json::from_str(line).unwrap()))
        );
    });
}

#[test]
fn nsid_goes_to_those_who_ask() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed.start("server.nsid = 'pop-1'");
        let has_nsid = |options| {
            testbed
                .dig(&format!("{options} {WWW}"))
                .contains("(\"pop-1\")")
        };
        assert_eq!(
            ["+nsid", "+nsid", "+nsid +tcp", ""].map(has_nsid),
            [true, true, true, false]
        );
    });
}

#[test]
fn a_lookup_shows_a_chain_of_which_only_the_links_are_cached() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed
            .tree
            .add(SHOP, "first CNAME second\nsecond CNAME www");
        testbed.start("");
        assert_eq!(testbed.ask("first.shop.example"), "192.0.2.1");
        for (rtype, has_address) in [("A", true), ("", true), ("TXT", false)] {
            let command = format!("lookup first.shop.example {rtype}");
            let shown = testbed.ctl(command.trim_end()).unwrap();
            assert!(shown.contains("IN CNAME www.shop.example."), "{shown}");
            assert_eq!(shown.contains("IN A 192.0.2.1"), has_address, "{shown}");
        }
    });
}

#[test]
fn ctl_looks_up_and_dumps_the_cache_and_lists_servers() {
    in_netns(|| {
        let mut testbed = shop(Chain::Nsec);
        testbed.tree.delegate("dead.example", &[2]);
        testbed
            .tree
            .refer("dead.example", "dead NS ns.dead\nns.dead A 127.0.1.66");
        testbed.start("");
        assert_eq!(
            testbed.ctl(&format!("lookup {WWW}")).unwrap(),
            "; nothing is cached for www.shop.example.\n"
        );
        for name in [
            WWW,
            "www.shop.example AAAA",
            "www.example",
            "www.dead.example",
        ]
        .iter()
        {
            drop(testbed.ask(name));
        }
        let output_text = testbed.ctl("lookup WWW.shop.example").unwrap();
        assert!(
            ["A: NOERROR, secure", "IN A 192.0.2.1", "AAAA: NODATA"]
                .iter()
                .all(|part| output_text.contains(part)),
            "{output_text}"
        );
        assert!(
            !testbed
                .ctl(&format!("lookup {WWW} a"))
                .unwrap()
                .contains("AAAA")
        );

        for number in 0..600 {
            drop(testbed.ask(&format!("n{number}.any.shop.example +cd")));
        }
        testbed.write("dump", testbed.ctl("dump shop.example").unwrap());
        let records = testbed.shell("ldns-read-zone dump");
        assert_eq!(
            (
                records.matches("\tA\t192.0.2.9").count(),
                records.contains("www.example")
            ),
            (600, false)
        );

        let servers: Value = serde_json::from_str(&testbed.ctl("servers --json").unwrap()).unwrap();
        assert!(
            servers[0]["address"] == "127.0.1.66" && servers[0]["silences"].as_u64() > Some(0),
            "{servers}"
        );
        assert!(
            testbed
                .ctl("servers")
                .unwrap()
                .lines()
                .any(|line| line.starts_with("127.0.1.1 ") && line.contains(" ms"))
        );
    });
}

#[test]
fn top_shows_rates_and_its_tables_until_q() {
    in_netns(|| {
        let mut testbed = shop(None);
        testbed
            .tree
            .add("example", "dead NS ns.dead\nns.dead A 127.0.1.66");
        testbed.start("");
        testbed.write(
            "queries",
            format!("{WWW} A\n{WWW} A\n{WWW} A\nwww.dead.example A\n"),
        );
        let _load = testbed.spawn("dnsperf -s 127.0.0.1 -Q 200 -l 60 -d queries");
        let shows_all = |screen: &str| {
            let first = |heading| {
                screen
                    .lines()
                    .skip_while(|line| !line.contains(heading))
                    .nth(1)
                    .unwrap_or_default()
            };
            let tables = [
                ("clients", "127.0.0.1"),
                ("busiest names", "www.shop.example."),
                ("failing zones", " dead.example."),
            ];
            screen.contains("hit ratio 7")
                && tables
                    .into_iter()
                    .all(|(heading, key)| first(heading).contains(key))
        };
        wait_until("one screen has it all", || {
            shows_all(&testbed.run("top --socket control.sock --once").unwrap())
        });

        let top = format!(
            "{} top --socket control.sock; echo $? >status",
            crate::BINARY
        );
        testbed.shell(&format!(
            "tmux -S tmux.sock new-session -d -x 100 -y 24 '{top}'"
        ));
        wait_until("the terminal has it all", || {
            shows_all(&testbed.shell("tmux -S tmux.sock capture-pane -p"))
        });
        testbed.shell("tmux -S tmux.sock send-keys q");
        wait_until("it has ended", || testbed.read("status") == "0\n");
    });
}

/// Makes a table of the metrics on a Prometheus page, from their lines of help.
fn metrics_table(page: &str) -> String {
    let mut rows = Vec::new();
    for help in page.lines().filter_map(|line| line.strip_prefix("# HELP ")) {
        let (name, meaning) = help.split_once(' ').unwrap();
        let kind = page
            .lines()
            .find_map(|line| line.strip_prefix(&format!("# TYPE {name} ")))
            .unwrap();
        let labels = page
            .lines()
            .find_map(|line| line.strip_prefix(&format!("{name}{{")));
        let label = labels
            .and_then(|labels| labels.split_once('='))
            .map(|(label, _)| format!("`{label}`"));
        rows.push(format!(
            "| `{name}` | {kind} | {} | {meaning} |\n",
            label.unwrap_or_default()
        ));
    }
    rows.sort();
    format!(
        "| metric | type | label | meaning |\n| --- | --- | --- | --- |\n{}",
        rows.concat()
    )
}

#[test]
fn the_manual_has_every_metric_with_the_help_that_the_code_gives_it() {
    const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/metrics.md");
    in_netns(|| {
        let mut testbed = shop(None);
        start_with_every_metric(&mut testbed);
        let table =
            metrics_table(&testbed.shell("curl -sS --noproxy '*' http://127.0.0.1:9153/metrics"));
        let manual = std::fs::read_to_string(MANUAL).unwrap();
        let introduction = manual.split("| metric |").next().unwrap();
        let expected = format!("{introduction}{table}");
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(MANUAL, &expected).unwrap();
        } else {
            assert!(manual == expected, "run this test with UPDATE_DOCS=1");
        }
    });
}
