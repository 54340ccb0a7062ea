//! One question to the servers of one zone. Earlier exchanges stay open during retries, so a slow reply still counts.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use ipnet::IpNet;
use smallvec::SmallVec;
use zonecut_cache::{Answer, Cut, Health, Topic};
use zonecut_wire::{Message, Question, RRset, Rcode, Rtype};

use crate::budget::Cost;
use crate::context::Context;
use crate::exchange::{Attempt, Flight, Landing};
use crate::failure::Result;
use crate::gates::Pass;
use crate::reply::{self, Kind};
use crate::roster::{Pick, Roster, Unresolved};
use crate::trace::Event;
use crate::{Cause, Counter, Credentials, Encryption, Endpoint, Failure, Fault, Micros, Task, Transport, limits};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    Essential,
    /// Servers that are sound otherwise mishandle such queries, so a failure is not held against them.
    Optional,
    /// Optional, and only for the servers that the parent names.
    ChildCheck,
}

/// A usable reply.
#[derive(Clone)]
pub(crate) struct Heard {
    pub message: Rc<Message>,
    pub kind: Kind,
    pub server: IpAddr,
    pub sent_at: Micros,
}

struct Sent {
    candidate: usize,
    attempt: Attempt,
    flight: Flight,
}

enum Arrival {
    Reply(usize, Attempt, Landing),
    Addresses(Unresolved, Box<Result<Answer>>),
}

pub(crate) struct Inquiry<'a> {
    context: &'a Context,
    cut: &'a Arc<Cut>,
    question: &'a Question,
    need: Need,
    pub subnet: Option<IpNet>,
    /// Set where the name is a client's choice, and so may be one of a flood.
    pub is_rationed: bool,
    has_asked_local_root: bool,
    roster: Roster,
    pass: Option<Pass>,
    sent: SmallVec<[Sent; 2]>,
    lookups: Vec<Task<'static, Arrival>>,
    sends: usize,
    rejections: usize,
    linger_until: Micros,
    /// The exchange whose timeout is running.
    awaited: Option<(usize, Attempt)>,
    ready: Option<Result<Heard>>,
    second_best: Option<Heard>,
    failure: Option<Box<Failure>>,
}

impl<'a> Inquiry<'a> {
    pub fn new(context: &'a Context, cut: &'a Arc<Cut>, question: &'a Question, need: Need) -> Self {
        Self {
            context,
            cut,
            question,
            need,
            subnet: None,
            is_rationed: false,
            has_asked_local_root: !cut.name().is_root(),
            roster: Roster::new(context, cut, need != Need::ChildCheck),
            pass: Pass::request(&context.resolver, cut.name()),
            sent: SmallVec::new(),
            lookups: Vec::new(),
            sends: 0,
            rejections: 0,
            linger_until: 0,
            awaited: None,
            ready: None,
            second_best: None,
            failure: None,
        }
    }

    /// Waits for the first reply without using it yet.
    pub async fn start(&mut self) {
        self.ready = Some(self.next().await);
    }

    /// Gives each usable reply to `digest`, until one is not bogus.
    pub async fn run<T>(&mut self, digest: impl AsyncFn(&Heard) -> Result<T>) -> Result<T> {
        loop {
            let heard = match self.ready.take() {
                Some(ready) => ready?,
                None => self.next().await?,
            };
            match digest(&heard).await {
                Err(failure) if !failure.is_final => {
                    let failure = failure.by(heard.server).settled();
                    self.rejections += 1;
                    if self.rejections > limits::BOGUS_RETRIES {
                        return Err(failure);
                    }
                    self.failure = Some(failure);
                }
                outcome => return outcome,
            }
        }
    }

    async fn next(&mut self) -> Result<Heard> {
        if !std::mem::replace(&mut self.has_asked_local_root, true)
            && let Some(heard) = self.context.ask_local_root(self.cut, self.question)
        {
            return Ok(heard);
        } else if self.pass.is_none() {
            self.context.count(Counter::UpstreamWithheld);
            return Err(Cause::Server(Fault::Overloaded).at(self.cut.name()));
        }
        let context = self.context;
        let mut next_move = 0;
        while context.micros() < context.errand.deadline {
            if context.micros() >= next_move {
                next_move = match self.make_move() {
                    Some(wait) => context.micros() + wait,
                    None if !self.lookups.is_empty() => context.errand.deadline,
                    None if !self.sent.is_empty() && context.micros() < self.linger_until => self.linger_until,
                    None => break,
                };
            }
            match context.until(next_move.min(context.errand.deadline), self.arrival()).await {
                None => self.time_out(),
                Some(Arrival::Reply(candidate, attempt, landing)) => {
                    if let Some(heard) = self.hear(candidate, attempt, landing) {
                        return Ok(heard);
                    }
                }
                Some(Arrival::Addresses(name, outcome)) => self.learn(&name, *outcome),
            }
            if self.awaited.is_none() {
                next_move = 0;
            }
        }
        let cause =
            if context.micros() < context.errand.deadline { Cause::NoAddress } else { Cause::Server(Fault::Silent) };
        self.second_best.take().ok_or_else(|| self.failure.take().unwrap_or_else(|| cause.at(self.cut.name())))
    }

    /// Sends a query or starts a lookup, and returns how long to give it. `None` if nothing is left to try.
    fn make_move(&mut self) -> Option<Micros> {
        while self.sends < limits::SENDS {
            let may_resolve = self.context.allows(Cost::FruitlessLookup);
            match self.roster.pick(self.context, self.cut, may_resolve)? {
                Pick::Ask(candidate) => {
                    if let Some(timeout) = self.send(candidate) {
                        return Some(timeout);
                    }
                }
                Pick::Resolve(name) => {
                    // An address is only a way to get there: what the server says is validated in any case.
                    let context = self.context.checking(false);
                    self.lookups.push(Box::pin(async move {
                        let outcome = context.lookup(&name.question).await;
                        Arrival::Addresses(name, Box::new(outcome))
                    }));
                    return Some(limits::SERVER_LOOKUP_WAIT);
                }
            }
        }
        None
    }

    fn send(&mut self, index: usize) -> Option<Micros> {
        if self.is_rationed && !self.context.take_ration(self.cut, self.question) {
            self.context.count(Counter::UpstreamWithheld);
            self.fail(Cause::Server(Fault::Rationed).at(self.cut.name()));
            self.sends = limits::SENDS;
            return None;
        }
        let candidate = &mut self.roster.candidates[index];
        let attempt = candidate.next_attempt(self.context.settings().randomize_case);
        let flags = self.context.flags_for(self.cut, self.question);
        let attempt = Attempt { flags, subnet: self.subnet.filter(|_| attempt.has_edns), ..attempt };
        let must_verify = self.context.encryption_for(self.cut) == Encryption::Strict;
        let credentials = candidate.offers.clone().map(|offers| Credentials { offers, must_verify });
        match self.context.exchange(self.question, attempt, credentials) {
            Ok(flight) => {
                let timeout = candidate.timeout();
                self.sends += 1;
                self.sent.push(Sent { candidate: index, attempt, flight });
                self.awaited = Some((index, attempt));
                if self.cut.forwards() {
                    self.linger_until = self.context.errand.deadline;
                } else if self.sends == 1 || candidate.transport != Transport::Udp {
                    self.linger_until = self.context.micros() + limits::LINGER;
                }
                Some(timeout)
            }
            Err(cause) => {
                candidate.is_out = true;
                self.fail(cause.at(self.cut.name()));
                None
            }
        }
    }

    fn arrival(&mut self) -> impl Future<Output = Arrival> {
        std::future::poll_fn(|waker| {
            for index in 0..self.sent.len() {
                if let Poll::Ready(landing) = self.sent[index].flight.poll_unpin(waker) {
                    let sent = self.sent.remove(index);
                    return Poll::Ready(Arrival::Reply(sent.candidate, sent.attempt, landing));
                }
            }
            for index in 0..self.lookups.len() {
                if let Poll::Ready(arrival) = self.lookups[index].poll_unpin(waker) {
                    drop(self.lookups.swap_remove(index));
                    return Poll::Ready(arrival);
                }
            }
            Poll::Pending
        })
    }

    fn time_out(&mut self) {
        if let Some((candidate, attempt)) = self.awaited.take() {
            self.context.count(Counter::UpstreamTimeouts);
            self.note(attempt, None, || Fault::Silent.to_string());
            if self.need == Need::Essential && attempt.endpoint.transport == Transport::Udp {
                self.update_health(candidate, Health::record_silence);
            } else if attempt.endpoint.transport.is_encrypted() {
                // Servers drop some optional queries, whatever the transport. None drops a query for A.
                self.fail_offer(attempt, self.need == Need::Essential || self.question.rtype == Rtype::A);
            }
            self.fail(Cause::Server(Fault::Silent).at(self.cut.name()).by(attempt.endpoint.address.ip()));
        }
    }

    fn hear(&mut self, candidate: usize, attempt: Attempt, landing: Landing) -> Option<Heard> {
        let server = attempt.endpoint.address.ip();
        self.awaited.take_if(|(awaited, _)| *awaited == candidate);
        self.sent.retain(|sent| sent.candidate != candidate || landing.reply.is_err());
        let outcome = landing.reply.and_then(|message| {
            self.context.budget().bulk.admit(&message).then_some(()).ok_or(Fault::NoRoom)?;
            let kind = reply::classify_from(&message, self.cut, self.question, self.context.settings())?;
            Ok(Heard { message, kind, server, sent_at: landing.sent_at })
        });
        self.note(attempt, Some(self.context.micros() - landing.sent_at), || match &outcome {
            Ok(Heard { kind: Kind::Denial, message, .. }) if message.rcode == Rcode::NXDOMAIN => "no such name".into(),
            Ok(Heard { kind: Kind::Denial, .. }) => "no such records".into(),
            Ok(heard) => heard.kind.to_string(),
            Err(fault) => fault.to_string(),
        });
        // The server has spoken, and would say the same over another transport.
        if matches!(outcome, Ok(_) | Err(Fault::Lame | Fault::Rcode(_))) {
            self.roster
                .at(server)
                .filter(|other| other.offers.is_some() || attempt.endpoint.transport.is_encrypted())
                .for_each(|other| other.is_out = true);
        }
        self.roster.candidates[candidate].is_out = true;
        match outcome {
            Ok(heard) => {
                self.pass.iter().for_each(Pass::progressed);
                // Only success without EDNS shows that EDNS was the trouble.
                if !attempt.has_edns && self.need == Need::Essential {
                    self.update_health(candidate, |health| health.lacks_edns = true);
                }
                if self.cut.forwards() || !reply::is_second_best(&heard.message, &heard.kind) {
                    return Some(heard);
                }
                self.second_best.get_or_insert(heard);
            }
            Err(fault) => self.take_fault(candidate, attempt, fault),
        }
        None
    }

    fn take_fault(&mut self, index: usize, attempt: Attempt, fault: Fault) {
        let (server, is_udp) = (attempt.endpoint.address.ip(), attempt.endpoint.transport == Transport::Udp);
        let is_essential = self.need == Need::Essential;
        self.fail(Cause::Server(fault).at(self.cut.name()).by(server));
        let asks_again = match fault {
            Fault::Truncated | Fault::WrongCase if is_udp => {
                // Over TCP the answer cannot be forged, so later queries may do without mixed case.
                if fault == Fault::WrongCase {
                    self.update_health(index, |health| health.folds_case = true);
                }
                std::mem::replace(&mut self.roster.candidates[index].transport, Transport::Tcp) == Transport::Udp
            }
            // RFC 7871, section 7.1.3.
            Fault::Rcode(Rcode::REFUSED) if self.subnet.take().is_some() => true,
            // That is how a sound resolver reports another's fault.
            Fault::Rcode(Rcode::SERVFAIL) if self.cut.forwards() => false,
            // The other servers would send as much.
            Fault::NoRoom => {
                self.sends = limits::SENDS;
                false
            }
            Fault::NoEdns => !std::mem::replace(&mut self.roster.candidates[index].health.lacks_edns, true),
            Fault::Unreachable | Fault::BadCertificate | Fault::Truncated
                if attempt.endpoint.transport.is_encrypted() =>
            {
                self.fail_offer(attempt, true);
                false
            }
            Fault::Unreachable if is_udp && is_essential => {
                self.update_health(index, |health| health.silences = health.silences.saturating_add(2));
                false
            }
            Fault::Lame | Fault::Rcode(_) | Fault::Malformed(_) if is_essential => {
                self.update_health(index, |health| health.has_been_lame = true);
                self.context.remember(self.cut.name(), Topic::Lame(server), 0, limits::LAME_SECONDS, &self.cut.stamps);
                false
            }
            _ => false,
        };
        if asks_again {
            let candidate = &mut self.roster.candidates[index];
            (candidate.is_out, candidate.tries) = (false, 0);
        }
    }

    /// Plain DNS to that server comes next, where it is allowed, lest each of its offers cost the client a timeout.
    fn fail_offer(&mut self, attempt: Attempt, is_certain: bool) {
        let Endpoint { address, transport } = attempt.endpoint;
        if is_certain {
            self.context.count(Counter::UpstreamOffersFailed);
            let is_outage = self.context.resolver.outages.is_under_way(self.context.micros());
            let ttl = if is_outage { limits::OUTAGE_FAILURE_SECONDS } else { limits::FAILED_OFFER_SECONDS };
            self.context.remember(self.cut.name(), Topic::FailedOffer(address, transport), 0, ttl, &self.cut.stamps);
        }
        if self.awaited.is_none() && self.sent.iter().any(|sent| sent.attempt == attempt) {
            self.roster
                .at(address.ip())
                .filter(|other| other.offers.is_none())
                .for_each(|plain| (plain.rank.preference, plain.score) = (0, 0));
        }
    }

    fn learn(&mut self, name: &Unresolved, outcome: Result<Answer>) {
        let answer = outcome.as_ref().ok();
        let rrset = answer.and_then(|answer| answer.data(name.question.rtype));
        let addresses: Vec<_> = rrset.into_iter().flat_map(RRset::addresses).take(limits::ADDRESSES_FOR_NAME).collect();
        self.roster.add_resolved(self.context, self.cut, name, &addresses);
        if addresses.is_empty() {
            self.context.spend(Cost::FruitlessLookup);
        }
        if answer.is_none_or(|answer| answer.rcode == Rcode::NXDOMAIN) {
            self.roster.forget(&name.question.name);
        }
        if let (Err(failure), None) = (outcome, &self.failure) {
            self.failure = Some(failure.settled());
        }
    }

    /// Keeps the failure that tells most: bogus data, then a server's own word, then its silence.
    fn fail(&mut self, failure: Box<Failure>) {
        let weight = |failure: &Failure| match failure.cause {
            Cause::Bogus(_) => 3,
            Cause::Server(Fault::Rcode(_) | Fault::Lame | Fault::Malformed(_) | Fault::BadCertificate)
            | Cause::Limit(_) => 2,
            Cause::Server(Fault::Silent) => 1,
            _ => 0,
        };
        if self.failure.as_ref().is_none_or(|held| weight(held) <= weight(&failure)) {
            self.failure = Some(failure);
        }
    }

    fn update_health(&self, candidate: usize, change: impl FnOnce(&mut Health)) {
        self.context.cache().health.update(self.roster.candidates[candidate].address.ip(), self.context.now(), change);
    }

    fn note(&self, attempt: Attempt, round_trip: Option<Micros>, outcome: impl FnOnce() -> String) {
        let endpoint = attempt.endpoint;
        self.context.note(|| Event::Query {
            question: self.question.clone(),
            endpoint,
            round_trip,
            outcome: outcome(),
        });
    }
}
