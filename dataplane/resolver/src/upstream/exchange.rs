//! Sends one query to one endpoint, and parses the response.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use futures_channel::oneshot;
use zonecut_cache::Cut;
use zonecut_dnssec::AnchorMatch;
use zonecut_metrics::{Counter, Limit};
use zonecut_wire::codes::{EDNS_SIZE, edns};
use zonecut_wire::{
    ClientSubnet, Edns, Flags, HEADER_LEN, Header, Message, Name, Question, Rcode, Transport,
    WireError, Writer, options,
};

use crate::clock::{Micros, seconds};
use crate::context::QueryContext;
use crate::context::budget::Cost;
use crate::error::{ErrorKind, ServerError};
use crate::limits;
use crate::runtime::{ExchangeError, OutgoingQuery, TlsPeerConfig};
use crate::state::ThreadState;
use crate::state::inflight::{ExchangeResult, InflightKey, InflightQuery, QueryParams};
use crate::state::shared_inflight::{Registration, Role};

/// Sends a query, or joins an equal one that is outstanding. Sharing the packet also denies an attacker the advantage
/// of many IDs to guess at.
pub(crate) fn exchange(
    context: &QueryContext,
    zone: &Name,
    question: &Question,
    attempt: QueryParams,
    tls_peer: Option<TlsPeerConfig>,
) -> Result<InflightQuery, ErrorKind> {
    let zone_labels = zone.label_count();
    let attempt = QueryParams {
        flush: context.cache().latest_flush_of(&question.name),
        ..attempt
    };
    let thread = &context.thread;
    let key = thread.shared.inflight.key(question, attempt, tls_peer);
    if let Some(inflight) = thread.inflight.get(&key) {
        return Ok(inflight);
    }
    let now = context.now_micros();
    match thread.shared.inflight.join(&key, now) {
        Role::Sender(registration) => {
            let response = until_deadline(
                thread.clone(),
                now,
                send(context, &key, zone_labels, registration)?,
            );
            Ok(InflightQuery {
                result: thread.inflight.insert(key, now, response),
                sent_at: now,
                is_joined: false,
            })
        }
        Role::Follower { result, sent_at } => {
            let response = until_deadline(
                thread.clone(),
                sent_at,
                follow(context.clone(), key.clone(), zone_labels, result),
            );
            Ok(InflightQuery {
                result: thread.inflight.insert(key, sent_at, response),
                sent_at,
                is_joined: true,
            })
        }
    }
}

/// Ends an exchange at its deadline. The clock is read before the response is, so a late one is never accepted,
/// whenever the exchange is polled.
async fn until_deadline(
    thread: Rc<ThreadState>,
    sent_at: Micros,
    response: impl Future<Output = ExchangeResult>,
) -> ExchangeResult {
    let mut response = pin!(response);
    std::future::poll_fn(|waker| {
        if thread.runtime.now() >= sent_at + limits::MAX_EXCHANGE_TIME {
            return Poll::Ready(ExchangeResult {
                sent_at,
                reply: Err(ServerError::Timeout),
            });
        }
        response.as_mut().poll(waker)
    })
    .await
}

/// Waits for the response to another thread's query. If that thread gives up, one of its followers sends the query.
async fn follow(
    context: QueryContext,
    key: Arc<InflightKey>,
    zone_labels: usize,
    mut result: oneshot::Receiver<ExchangeResult>,
) -> ExchangeResult {
    context.count(Counter::UpstreamJoined);
    for () in context.turns() {
        if let Ok(result) = result.await {
            // Each thread reads the clock once in a turn of its loop, so the sender's time can be ahead of ours.
            return ExchangeResult {
                sent_at: result.sent_at.min(context.now_micros()),
                ..result
            };
        }
        match context
            .thread
            .shared
            .inflight
            .join(&key, context.now_micros())
        {
            Role::Follower { result: next, .. } => result = next,
            Role::Sender(registration) => match send(&context, &key, zone_labels, registration) {
                Ok(response) => return response.await,
                Err(_) => break,
            },
        }
    }
    ExchangeResult {
        sent_at: context.now_micros(),
        reply: Err(ServerError::Overloaded),
    }
}

/// Sends a query, and returns the future of its parsed response.
fn send(
    context: &QueryContext,
    key: &InflightKey,
    zone_labels: usize,
    registration: Registration,
) -> Result<impl Future<Output = ExchangeResult> + use<>, ErrorKind> {
    let attempt = key.params;
    let tls_peer = key.tls_peer.clone();
    let question = &key.question;
    let address = attempt.endpoint.address.ip();
    if !context.spend(Cost::Query) {
        return Err(ErrorKind::Limit("queries"));
    }
    let transport = attempt.endpoint.transport;
    context.count(match transport {
        Transport::Udp => Counter::UpstreamUdp,
        Transport::Tcp => Counter::UpstreamTcp,
        Transport::Dot => Counter::UpstreamDot,
        Transport::Doh => Counter::UpstreamDoh,
        Transport::Doh3 => Counter::UpstreamDoh3,
        Transport::Doq => Counter::UpstreamDoq,
    });
    let query = write_query(context, question, attempt);
    let mixed_name = attempt
        .use_0x20
        .then(|| query[HEADER_LEN..][..question.name.wire().len()].to_vec());
    let query = OutgoingQuery {
        endpoint: attempt.endpoint,
        tls_peer,
        message: query,
        is_retry: attempt.number > 1,
        zone_labels,
    };
    let sent_at = context.now_micros();
    let reply = context.thread.runtime.exchange(query);
    context.thread.connectivity.record_query(sent_at);
    let thread = context.thread.clone();
    Ok(async move {
        let reply = reply.await.map_err(|error| match error {
            ExchangeError::Unreachable => ServerError::Unreachable,
            ExchangeError::BadCertificate => ServerError::BadCertificate,
            ExchangeError::Local(cause) => {
                thread.counters.report(
                    Limit::LocalError,
                    seconds(sent_at),
                    format_args!("to {address}: {cause}"),
                );
                ServerError::Local(cause)
            }
        });
        if reply.is_ok() {
            let now = thread.runtime.now();
            let round_trip = (now - sent_at) / if transport == Transport::Tcp { 2 } else { 1 };
            thread.shared.infra.update(address, seconds(now), |stats| {
                stats.record_reply(round_trip)
            });
            thread.counters.round_trips.record(now - sent_at);
            thread.connectivity.record_response(address, now);
        }

        let result = ExchangeResult {
            sent_at,
            reply: reply.and_then(|bytes| parse_response(&bytes, attempt, mixed_name.as_deref())),
        };
        registration.complete(&result);
        result
    })
}

/// Returns the header flags of a query. A forwarder gets RD. It also gets CD under our own trust anchors, or if the
/// client has set CD (RFC 6840, section 5.9).
pub(crate) fn flags_for(context: &QueryContext, cut: &Cut, question: &Question) -> Flags {
    if !cut.forwards() {
        return Flags::default();
    }
    match context
        .settings()
        .anchors
        .lookup(&question.name, context.unix_time())
    {
        AnchorMatch::None if context.state.validates => Flags::RD,
        _ => Flags::RD | Flags::CD,
    }
}

/// Builds the query. DO is always set, so that one cache also serves clients that validate for themselves.
fn write_query(context: &QueryContext, question: &Question, attempt: QueryParams) -> Vec<u8> {
    let mut writer = Writer::new(Some(question));
    if attempt.has_edns {
        let flags = if context.settings().deleg {
            edns::FLAG_DO | edns::FLAG_DE
        } else {
            edns::FLAG_DO
        };
        writer.opt(Edns {
            udp_size: EDNS_SIZE,
            flags,
            ..Edns::default()
        });
    }
    let id = context.thread.runtime.random() as u16;
    let mut query = writer.finish(Header {
        id,
        flags: attempt.flags,
        questions: 1,
        additionals: attempt.has_edns.into(),
        ..Header::default()
    });
    if let Some(source) = attempt.subnet {
        options::append(
            &mut query,
            edns::OPTION_CLIENT_SUBNET,
            &ClientSubnet { source, scope: 0 }.to_bytes(),
        );
    }
    if attempt.use_0x20 {
        for letters in query[HEADER_LEN..][..question.name.wire().len()].chunks_mut(64) {
            let bits = context.thread.runtime.random();
            let chosen = letters
                .iter_mut()
                .enumerate()
                .filter(|(index, _)| bits >> index & 1 != 0);
            for (_, letter) in chosen {
                letter.make_ascii_uppercase();
            }
        }
    }
    query
}

/// Parses a response, and checks its 0x20 letter case, its EDNS support and its ECS option against the query.
fn parse_response(
    bytes: &[u8],
    attempt: QueryParams,
    mixed_name: Option<&[u8]>,
) -> Result<Arc<Message>, ServerError> {
    let header = Header::parse(bytes).ok_or(ServerError::Malformed(WireError::Short))?;
    if header.flags.has(Flags::TC) {
        return Err(ServerError::Truncated);
    }
    if header.questions == 1
        && mixed_name.is_some_and(|name| !bytes[HEADER_LEN..].starts_with(name))
    {
        return Err(ServerError::CaseMismatch);
    }
    let message = Message::parse(bytes);
    let rejects_edns = match &message {
        Ok(message) if message.edns.is_some() => {
            matches!(message.rcode, Rcode::FORMERR | Rcode::BADVERS)
        }
        _ => matches!(header.flags.rcode(), Rcode::FORMERR | Rcode::NOTIMP),
    };
    if attempt.has_edns && rejects_edns {
        return Err(ServerError::NoEdns);
    }
    let message = message.map_err(ServerError::Malformed)?;
    // If a response has the option, it must echo the subnet that was sent (RFC 7871, section 7.3). One that cannot be
    // read must not pass for none, or its tailored answer would be cached for all clients.
    if let Some(sent) = attempt.subnet
        && message.client_subnet.is_none_or(|echo| echo.source != sent)
        && options::has(bytes, edns::OPTION_CLIENT_SUBNET)
    {
        return Err(ServerError::Malformed(WireError::BadOpt));
    }
    Ok(Arc::new(message))
}
