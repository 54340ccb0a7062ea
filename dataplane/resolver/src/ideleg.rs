//! Looking for the IDELEG form of a delegation: in the referral, or by a deleg query (sections 4 and 5 of the draft).

use std::rc::Rc;
use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::Shared;
use zonecut_cache::{Cut, Source, Topic, ZoneKeys};
use zonecut_dnssec::records::Rrsig;
use zonecut_dnssec::{Denial, Verified};
use zonecut_wire::codes::DELEG_LABEL;
use zonecut_wire::{Message, Name, Question, RRset, Rcode, Rtype};

use crate::chain::{Link, Origin};
use crate::context::Context;
use crate::failure::Result;
use crate::inquiry::{Heard, Inquiry, Need};
use crate::link::proofs_in;
use crate::presence::Presence;
use crate::referral::Spelling;
use crate::reply::{self, Kind};
use crate::trust::{Basis, signer_of};
use crate::{Cause, IdelegMode, Micros, Settings, limits};

/// The IDELEG delegation, or else the most seconds for which NS may count instead.
pub(crate) type Found = std::result::Result<Spelling, u32>;
pub(crate) const NS_COUNTS: Found = Err(u32::MAX);

/// A deleg query that went out beside the ordinary one.
pub(crate) struct EarlyQuery {
    child: Name,
    reply: Shared<oneshot::Receiver<Heard>>,
}

/// The place in a parent zone where a child's IDELEG records would be.
pub(crate) struct Point<'a> {
    pub cut: &'a Arc<Cut>,
    /// The cut's own zone, or one below it on the same servers.
    pub zone: Name,
    pub question: Question,
    pub is_signed: bool,
}

impl Context {
    /// `None` where there can be no IDELEG: the name would be too long, or the child is `_deleg` or below it.
    fn point<'a>(&self, cut: &'a Arc<Cut>, zone: Name, child: &Name) -> Option<Point<'a>> {
        let label = zone.child(DELEG_LABEL).filter(|label| !child.is_at_or_below(label))?;
        let question = Question { name: child.rebase(&zone, &label)?, rtype: Rtype::IDELEG };
        let is_signed = matches!(self.basis(cut, &question.name).0, Basis::Chain { .. })
            && !matches!(self.cache().keys.get(&zone, &self.cache().leases, self.now()), Some(ZoneKeys::Insecure(_)));
        Some(Point { cut, zone, question, is_signed })
    }

    fn delegating_zone(&self, parent: &Cut, child: &Name, referral: &Message) -> Name {
        let above = child.parent();
        if above == *parent.name() {
            return above;
        }
        let mut between = (parent.name().label_count() + 1..child.label_count()).rev().map(|labels| child.tail(labels));
        // Unsigned hints of an apex could move the search away from a signed zone's records.
        let hidden = match self.basis(parent, &above).0 {
            Basis::Chain { .. } => {
                let is_validated =
                    |zone: &Name| self.cache().keys.get(zone, &self.cache().leases, self.now()).is_some();
                between.find(is_validated)
            }
            Basis::Settled(_) => signer_of(&referral.authority, parent.name(), &above)
                .or_else(|| between.find(|name| self.recall(name, Topic::NoCut) == Some(true.into()))),
        };
        hidden.unwrap_or_else(|| parent.name().clone())
    }

    /// `proofs` are the referral's denial records, if they have been verified already.
    pub async fn find_ideleg(
        &self,
        parent: &Arc<Cut>,
        child: &Name,
        referral: &Heard,
        proofs: &[Verified],
        early: Option<&EarlyQuery>,
    ) -> Result<Found> {
        if self.settings().ideleg == IdelegMode::Off {
            return Ok(NS_COUNTS);
        }
        let Some(point) = self.point(parent, self.delegating_zone(parent, child, &referral.message), child) else {
            return Ok(NS_COUNTS);
        };
        let support = Topic::DelegSupport(referral.server);
        if let Some(included) = included_in(referral, &point, self.settings()) {
            let found = Box::pin(self.read_deleg_reply(&point, &included)).await?;
            let longest = included.message.answer.iter().map(|rrset| rrset.ttl).max().unwrap_or(0);
            self.remember(&point.zone, support, 0, self.settings().bounded_ttl(longest), &parent.stamps);
            return Ok(found);
        }
        if self.presence(&point.zone) == Presence::Absent {
            return Ok(NS_COUNTS);
        }
        if point.is_signed {
            if let Some(ttl) = Box::pin(self.denied_in(referral, &point, proofs)).await {
                self.remember(&point.zone, support, 0, ttl, &parent.stamps);
                return Ok(NS_COUNTS);
            }
            self.cache().notes.remove(&point.zone, support);
        } else if self.recall(&point.zone, support).is_some() {
            return Ok(NS_COUNTS);
        }
        let wait = deleg_wait(self.micros() - referral.sent_at, self, referral);
        Box::pin(self.ask_deleg(&point, child, wait, early.filter(|early| early.child == *child))).await
    }

    /// For how long the proofs in a referral deny the IDELEG records, if they do.
    async fn denied_in(&self, referral: &Heard, point: &Point<'_>, verified: &[Verified]) -> Option<u32> {
        proofs_in(&referral.message, &point.zone).next()?;
        let ZoneKeys::Signed(keys) = self.cache().keys.get(&point.zone, &self.cache().leases, self.now())? else {
            return None;
        };
        let fresh =
            if verified.is_empty() { self.verify_proofs(&keys, &referral.message).await.ok()? } else { Vec::new() };
        let proofs = if verified.is_empty() { &fresh } else { verified };
        let denial = self.deny(&point.zone, proofs, &point.question).ok()?;
        let ttl = proofs.iter().map(|proof| proof.rrset().ttl).fold(self.settings().max_negative_ttl, u32::min);
        self.learn_presence(point, &denial, ttl);
        Some(ttl)
    }

    fn learn_presence(&self, point: &Point<'_>, denial: &Denial, ttl: u32) {
        let presence = if denial.encloser == point.zone { Presence::Absent } else { Presence::Present };
        self.note_presence(point.cut, &point.zone, presence, ttl);
    }

    async fn ask_deleg(
        &self,
        point: &Point<'_>,
        child: &Name,
        wait: Micros,
        early: Option<&EarlyQuery>,
    ) -> Result<Found> {
        let presence = self.presence(&point.zone);
        let is_binding = point.is_signed && presence == Presence::Present;
        let was_ideleg = self.cache().cuts.get(child).is_some_and(|held| held.parent_side.source == Source::Ideleg);
        if !is_binding && !was_ideleg && self.recall(&point.zone, Topic::DelegSilence).is_some() {
            return Ok(if presence == Presence::Present { Err(limits::DELEG_RETRY_SECONDS) } else { NS_COUNTS });
        }
        let probe =
            (!point.is_signed && presence == Presence::Unknown).then(|| self.start_probe(point.cut, &point.zone));
        let hurried = self.within(wait);
        let mut outcome = self.query_deleg(if is_binding { self } else { &hurried }, point, early).await?;
        if outcome.is_none() && point.is_signed {
            if !is_binding && self.within(wait).probe(point.cut, &point.zone).await == Presence::Present {
                outcome = self.query_deleg(self, point, None).await?;
            }
            if outcome.is_none() && self.presence(&point.zone) == Presence::Present {
                return Err(Cause::Downgrade.at(&point.zone));
            }
        }
        match outcome {
            // Unsigned, a wildcard CNAME at the apex or a `_deleg` zone on the same servers looks just like this.
            Some(Ok(spelling)) if !point.is_signed && presence != Presence::Present => {
                let probed = match probe {
                    Some(ticket) => ticket.wait(&self.within(wait)).await.unwrap_or(Presence::Unknown),
                    None => self.settled_presence(point, wait).await,
                };
                Ok(if probed == Presence::Absent { NS_COUNTS } else { Ok(spelling) })
            }
            Some(found) => Ok(found),
            // An early renewal can be left to the first reader, rather than drop a subtree for a lost packet.
            None if was_ideleg && self.errand.is_background => Err(Cause::Downgrade.at(&point.zone)),
            None => {
                self.remember(&point.zone, Topic::DelegSilence, 0, limits::DELEG_RETRY_SECONDS, &point.cut.stamps);
                Ok(if self.presence(&point.zone) == Presence::Present {
                    Err(limits::DELEG_RETRY_SECONDS)
                } else {
                    NS_COUNTS
                })
            }
        }
    }

    async fn settled_presence(&self, point: &Point<'_>, wait: Micros) -> Presence {
        match self.presence(&point.zone) {
            Presence::Probing | Presence::Unknown => self.within(wait).probe(point.cut, &point.zone).await,
            known => known,
        }
    }

    /// `None` if no usable reply comes before `waiter`'s deadline.
    async fn query_deleg(&self, waiter: &Self, point: &Point<'_>, early: Option<&EarlyQuery>) -> Result<Option<Found>> {
        if let Some(early) = early {
            let Some(Ok(heard)) = self.until(waiter.errand.deadline, early.reply.clone()).await else {
                return Ok(None);
            };
            match self.read_deleg_reply(point, &heard).await {
                Err(failure) if !failure.is_final => {}
                outcome => return outcome.map(Some),
            }
        }
        let has_reply = std::cell::Cell::new(false);
        let digest = async |heard: &Heard| {
            has_reply.set(true);
            self.read_deleg_reply(point, heard).await
        };
        match Inquiry::new(waiter, point.cut, &point.question, Need::Optional).run(digest).await {
            Err(failure) if !has_reply.get() && failure.is_unanswered() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    pub async fn read_deleg_reply(&self, point: &Point<'_>, heard: &Heard) -> Result<Found> {
        let Point { cut, zone, question, .. } = point;
        let label_depth = zone.label_count() + 1;
        let absent = |ttl| {
            self.note_presence(cut, zone, Presence::Absent, ttl);
            Ok(NS_COUNTS)
        };
        match &heard.kind {
            Kind::Referral(child) => {
                let ttl = self.delegated_for(cut, child, heard).await?;
                if child.label_count() == label_depth { absent(ttl) } else { Ok(NS_COUNTS) }
            }
            Kind::Denial => {
                let (answer, denial) = self.read_denial(cut, question, &heard.message).await?;
                match denial {
                    _ if answer.soa().is_some_and(|soa| soa.name.label_count() == label_depth) => {
                        return absent(answer.ttl());
                    }
                    Some(denial) => self.learn_presence(point, &denial, answer.ttl()),
                    None if question.name.label_count() == label_depth && answer.rcode == Rcode::NXDOMAIN => {
                        return absent(answer.ttl());
                    }
                    None => {}
                }
                Ok(NS_COUNTS)
            }
            Kind::Answer => {
                let answer = self.read_link(cut, question, heard).await?;
                // Not the parent's word on `_deleg`: a wildcard or DNAME at its apex, or a zone of that name.
                let first = &answer.records[0];
                let is_own = |signature: Rrsig<'_>| {
                    signature.signer == *zone && signature.wildcard_encloser(&first.name).as_ref() != Some(zone)
                };
                if first.name.label_count() < label_depth || (point.is_signed && !Rrsig::all(first).any(is_own)) {
                    return absent(answer.ttl());
                } else if point.is_signed {
                    self.note_presence(cut, zone, Presence::Present, answer.ttl());
                }
                let origin = Origin { cut: Arc::clone(cut), heard: heard.clone() };
                let chain = self.complete(question, Link { answer, origin: Some(origin) }).await;
                match chain {
                    Ok(chain) => self.read_ideleg(chain).await,
                    Err(_)
                        if !point.is_signed
                            && self.settled_presence(point, limits::MOST_DELEG_WAIT).await == Presence::Absent =>
                    {
                        Ok(NS_COUNTS)
                    }
                    Err(failure) => Err(failure),
                }
            }
        }
    }

    /// Parallel mode: asks for the IDELEG records of the next label, unless table 1 of the draft spares that.
    pub fn ask_ideleg_early(&self, cut: &Arc<Cut>, asked: &Question) -> Option<EarlyQuery> {
        let zone = cut.name();
        let is_parent_side = asked.rtype.is_parent_side(self.settings().deleg);
        let unknown_labels =
            zone.label_count() + 1..=asked.name.label_count() - usize::from(is_parent_side && !asked.name.is_root());
        let child = unknown_labels
            .map(|labels| asked.name.tail(labels))
            .find(|name| self.recall(name, Topic::NoCut).is_none())?;
        let point = self.point(cut, zone.clone(), &child)?;
        let mut addresses = cut.parent_side.servers.iter().flat_map(|server| &server.addresses).peekable();
        let is_supported = addresses.peek().is_some()
            && addresses.any(|address| self.recall(zone, Topic::DelegSupport(*address)).is_some());
        let presence = self.presence(zone);
        if is_supported || presence == Presence::Absent || self.recall(zone, Topic::DelegSilence).is_some() {
            return None;
        }
        if presence == Presence::Unknown && !point.is_signed {
            drop(self.start_probe(cut, zone));
        }
        let (sender, reply) = oneshot::channel();
        let (context, cut, question) = (self.clone(), cut.clone(), point.question);
        self.spawn(async move {
            let heard = Inquiry::new(&context, &cut, &question, Need::Optional)
                .run(async |heard: &Heard| Ok(heard.clone()))
                .await;
            _ = heard.map(|heard| sender.send(heard));
        });
        Some(EarlyQuery { child, reply: reply.shared() })
    }

    /// Parallel mode: IDELEG records make a cut even where no NS records do.
    pub async fn follow_without_ns(
        &self,
        parent: &Arc<Cut>,
        early: &EarlyQuery,
        ordinary: &Heard,
    ) -> Result<Option<Arc<Cut>>> {
        let context = self.checking(true);
        let Some(point) = context.point(parent, parent.name().clone(), &early.child) else { return Ok(None) };
        let wait = deleg_wait(self.micros() - ordinary.sent_at, self, ordinary);
        let found = match context.ask_deleg(&point, &early.child, wait, Some(early)).await {
            Err(_) if !self.errand.is_checking => return Ok(None),
            found => found?,
        };
        let Ok(spelling) = found else { return Ok(None) };
        let ds = context.ds_without_referral(parent, &early.child).await?;
        self.install(parent, &early.child, spelling, ds, ordinary.sent_at).map(Some)
    }
}

/// A few round trips, and under a second.
fn deleg_wait(elapsed: Micros, context: &Context, heard: &Heard) -> Micros {
    let health = context.cache().health.get(heard.server, context.now(), &zonecut_cache::Guard::pin());
    (limits::LEAST_DELEG_WAIT + 4 * elapsed.min(health.round_trip.into())).min(limits::MOST_DELEG_WAIT)
}

/// The IDELEG records or aliases in a referral, as the reply that a deleg query would have got.
fn included_in(referral: &Heard, point: &Point<'_>, settings: &Settings) -> Option<Heard> {
    let is_part = |rrset: &&RRset| matches!(rrset.rtype, Rtype::IDELEG | Rtype::CNAME | Rtype::DNAME | Rtype::SVCB);
    let authority = &referral.message.authority;
    authority.iter().find(is_part)?;
    let answer = authority.iter().filter(is_part).cloned().collect();
    let message = Message {
        answer,
        authority: proofs_in(&referral.message, &point.zone).cloned().collect(),
        ..Message::default()
    };
    let kind =
        reply::classify(&message, &point.zone, &point.question, settings).ok().filter(|kind| *kind == Kind::Answer)?;
    Some(Heard { message: Rc::new(message), kind, ..referral.clone() })
}
