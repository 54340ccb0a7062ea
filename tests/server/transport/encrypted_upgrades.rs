//! Encrypted clients across `ctl upgrade`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustls::HandshakeKind;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use zonecut_tests::testbed::{HANG_TIMEOUT, Testbed, has_ended, in_netns, wait_until};
use zonecut_tests::{Mock, Reply, Tree, query};
use zonecut_wire::{Message, Rtype};

use super::encrypted_clients::{HOST, TLS, ask_dot, connect_quic, connect_tls, serving};
use crate::tls::{block_on, client_config, framed, issue, runtime};
use crate::{WWW, shop};

fn outcome_of(framed_reply: &[u8]) -> String {
    let reply = Reply {
        message: Message::parse(&framed_reply[2..]).unwrap(),
        waited_millis: 0,
    };
    reply.outcome()
}

/// Sends a DoQ query, and returns a future of its reply's outcome. It fails if the connection has
/// ended before the query could be sent.
async fn send_doq(
    connection: &quinn::Connection,
    name: &str,
) -> Result<impl Future<Output = String> + use<>, quinn::ConnectionError> {
    let (mut sender, mut receiver) = connection.open_bi().await?;
    let message = Message {
        id: 0,
        ..query(name)
    };
    sender
        .write_all(&framed(&message.to_bytes()))
        .await
        .unwrap();
    sender.finish().unwrap();
    Ok(async move {
        let reply = receiver.read_to_end(4096).await.unwrap();
        outcome_of(&reply)
    })
}

/// Starts a resolver for which `slow.example` answers only once the returned sender is dropped.
fn with_slow_zone(test: impl FnOnce(&Testbed, mpsc::Receiver<()>, mpsc::Sender<()>)) {
    in_netns(|| {
        let mut testbed = shop(None);
        let servers = Tree::ns("slow.example", &[9], 3600);
        testbed.tree.refer("slow.example", &servers);
        let (arrive, arrived) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        let _slow = Mock::start("127.0.1.9:53", move |query, _| {
            if query.question.as_ref()?.rtype != Rtype::A {
                return None;
            }
            _ = arrive.send(());
            _ = released.recv_timeout(HANG_TIMEOUT);
            Some(Mock::answer(query, 300, &[192, 0, 2, 9]).to_bytes())
        });
        issue(&testbed, "own", HOST);
        testbed.start(TLS);
        test(&testbed, arrived, release);
    });
}

#[test]
fn new_quic_clients_are_served_while_two_old_processes_finish_theirs() {
    with_slow_zone(|testbed, arrived, release| {
        let first = testbed.resolver.as_ref().unwrap().0.id();
        block_on(async {
            let old = connect_quic(testbed, "doq", 853).await;
            let slow_reply = send_doq(&old, "www.slow.example").await.unwrap();
            while arrived.try_recv().is_err() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            for _ in 0..2 {
                testbed.upgrade();
                let new = connect_quic(testbed, "doq", 853).await;
                assert_eq!(send_doq(&new, WWW).await.unwrap().await, "192.0.2.1");
                assert_eq!(testbed.counter("queries_doq"), 1);
            }
            assert!(!has_ended(first));
            drop(release);
            assert_eq!(slow_reply.await, "192.0.2.9");
            old.closed().await;
        });
        wait_until("the old processes have ended", || {
            testbed.read("log").matches("has finished its open").count() == 2
        });
        let answer = testbed.shell(&format!("kdig +quic +short @127.0.0.1 {WWW}"));
        assert_eq!(answer, "192.0.2.1\n");
    });
}

/// Upgrades while a DoQ client keeps `backlog` queries open beside its newest, and checks every reply.
fn upgrade_beside_doq_client(backlog: usize) {
    serving(|testbed| {
        let is_busy = AtomicBool::new(false);
        let runtime = runtime();
        let connection = runtime.block_on(connect_quic(testbed, "doq", 853));
        std::thread::scope(|scope| {
            let client = async {
                let mut replies = FuturesUnordered::new();
                // The client goes on asking until the old process ends the connection.
                while let Ok(reply) = send_doq(&connection, WWW).await {
                    replies.push(reply);
                    if replies.len() > backlog {
                        assert_eq!(replies.next().await.unwrap(), "192.0.2.1 AD");
                        is_busy.store(true, Relaxed);
                    }
                }
                while let Some(outcome) = replies.next().await {
                    assert_eq!(outcome, "192.0.2.1 AD");
                }
            };
            scope.spawn(|| runtime.block_on(client));
            wait_until("the client is busy", || is_busy.load(Relaxed));
            testbed.upgrade();
        });
    });
}

#[test]
fn a_busy_doq_client_gets_a_whole_reply_to_every_query_that_it_can_send() {
    upgrade_beside_doq_client(50);
}

#[test]
fn a_doq_client_that_asks_one_query_after_another_loses_none() {
    upgrade_beside_doq_client(0);
}

#[test]
fn a_dot_connection_is_read_for_as_long_as_a_query_is_open() {
    with_slow_zone(|testbed, arrived, release| {
        block_on(async {
            let mut stream = connect_tls(testbed, "dot", 853).await;
            assert_eq!(ask_dot(&mut stream).await, 1);
            let slow_query = framed(&query("www.slow.example").to_bytes());
            stream.write_all(&slow_query).await.unwrap();
            arrived.recv_timeout(HANG_TIMEOUT).unwrap();
            testbed.upgrade();
            assert_eq!(ask_dot(&mut stream).await, 1);
            drop(release);
            let mut rest = Vec::new();
            stream.read_to_end(&mut rest).await.unwrap();
            assert_eq!(outcome_of(&rest), "192.0.2.9");
        });
    });
}

#[test]
fn a_session_of_the_predecessor_is_resumed() {
    serving(|testbed| {
        let connector = tokio_rustls::TlsConnector::from(client_config(testbed, "dot"));
        let handshake = || {
            block_on(async {
                let stream = TcpStream::connect("127.0.0.1:853").await.unwrap();
                let host = HOST.try_into().unwrap();
                let mut stream = connector.connect(host, stream).await.unwrap();
                ask_dot(&mut stream).await;
                stream.get_ref().1.handshake_kind()
            })
        };
        assert_eq!(handshake(), Some(HandshakeKind::Full));
        testbed.upgrade();
        assert_eq!(handshake(), Some(HandshakeKind::Resumed));
    });
}
