//! The chain of trust: from an anchor through DS records to the keys of the zone that signed some records.

use std::sync::Arc;

use zonecut_cache::{Cut, Signing, Topic, ZoneKeys};
use zonecut_dnssec::records::{Ds, Rrsig};
use zonecut_dnssec::{Absence, Bogus, EntryPoints, KeySet, Security, Trust, Verified, Weakness};
use zonecut_wire::{Message, Name, Question, RRset, RdataList, Rtype};

use crate::context::Context;
use crate::failure::Result;
use crate::inquiry::{Heard, Inquiry, Need};
use crate::link::proofs_in;
use crate::trace::Event;
use crate::{Cause, Task, limits, reply};

/// What the records at some name are judged by.
pub(crate) enum Basis<'a> {
    Settled(Security),
    /// The closest zone above them whose DS records are trusted.
    Chain {
        zone: &'a Name,
        ds: &'a RdataList,
    },
}

/// What a parent says about the chain into its child.
pub(crate) struct DsFinding {
    pub signing: Signing,
    pub records: RdataList,
    pub ttl: u32,
    /// The verified NSEC or NSEC3 records that came along.
    pub proofs: Vec<Verified>,
}

impl DsFinding {
    pub fn unvalidated(signing: Signing, ds: Option<&RRset>) -> Self {
        let (records, ttl) = ds.map_or((RdataList::default(), u32::MAX), |ds| (ds.data.clone(), ds.ttl));
        Self { signing, records, ttl, proofs: Vec::new() }
    }
}

/// The zone between `top` and `name` that claims to have signed these records. `top` itself is preferred.
pub(crate) fn signer_of<'r>(rrsets: impl IntoIterator<Item = &'r RRset>, top: &Name, name: &Name) -> Option<Name> {
    let plausible = |rrset| {
        let signers = Rrsig::all(rrset).map(|signature| signature.signer);
        signers.filter(|signer| signer.is_at_or_below(top) && name.is_at_or_below(signer)).min_by_key(Name::label_count)
    };
    rrsets.into_iter().find_map(plausible)
}

impl Context {
    /// With the seconds for which it holds.
    pub fn basis<'a>(&'a self, cut: &'a Cut, name: &Name) -> (Basis<'a>, u32) {
        let (unix_now, delegation) = (self.unix_time(), &cut.parent_side);
        let chain = match self.settings().anchors.trust(name, unix_now) {
            Trust::None | Trust::Suspended { until: None } => Basis::Settled(Security::INSECURE),
            Trust::Suspended { until: Some(end) } => {
                return (Basis::Settled(Security::INSECURE), (end - unix_now).try_into().unwrap_or(u32::MAX));
            }
            Trust::Anchored { zone, ds } if zone.is_at_or_below(cut.name()) => Basis::Chain { zone, ds },
            Trust::Anchored { .. } => match delegation.signing {
                Signing::Signed => Basis::Chain { zone: cut.name(), ds: &delegation.ds },
                Signing::Insecure(weakness) => Basis::Settled(Security::Insecure(weakness)),
                Signing::Unproven => Basis::Settled(Security::Unchecked),
            },
        };
        let is_skipped = !self.errand.is_checking && matches!(chain, Basis::Chain { .. });
        (if is_skipped { Basis::Settled(Security::Unchecked) } else { chain }, u32::MAX)
    }

    /// The keys for records at `name`. Servers that hold both sides of a cut send no referral, so the zone may lie
    /// below `top`; its DS records are then asked for, down to the signer or, if there is none, the name.
    pub fn keys_for<'a>(
        &'a self,
        cut: &'a Arc<Cut>,
        top: (&'a Name, &'a RdataList),
        signer: Option<&'a Name>,
        name: &'a Name,
    ) -> Task<'a, Result<ZoneKeys>> {
        Box::pin(async move {
            // Behind a forwarder every zone is hidden, so the way down is long and often walked.
            let known = signer
                .filter(|_| cut.forwards())
                .and_then(|zone| self.cache().keys.get(zone, &self.cache().leases, self.now()));
            if let Some(keys) = known {
                return Ok(keys);
            }
            let most_labels = if cut.forwards() { usize::MAX } else { limits::HIDDEN_CUT_LABELS };
            let mut keys = self.keys_at(cut, top.0, top.1).await?;
            let bottom = signer.unwrap_or(name);
            for labels in (top.0.label_count() + 1..=bottom.label_count()).take(most_labels) {
                let ZoneKeys::Signed(parent_keys) = &keys else { break };
                match Box::pin(self.keys_of_hidden_zone(cut, parent_keys, &bottom.tail(labels))).await {
                    Ok(found) => keys = found.unwrap_or(keys),
                    // Keeping the upper keys can only make the records bogus, never insecure.
                    Err(_) if signer.is_none() || labels < bottom.label_count() => {}
                    Err(failure) => return Err(failure),
                }
            }
            Ok(keys)
        })
    }

    async fn keys_of_hidden_zone(&self, cut: &Arc<Cut>, parent_keys: &KeySet, zone: &Name) -> Result<Option<ZoneKeys>> {
        if let Some(keys) = self.cache().keys.get(zone, &self.cache().leases, self.now()) {
            return Ok(Some(keys));
        }
        if cut.forwards() && self.recall(zone, Topic::NoCut).is_some() {
            return Ok(None);
        }
        let question = Question::new(zone, Rtype::DS);
        let digest = async |heard: &Heard| {
            let finding = self.judge_ds(parent_keys, zone, &heard.message).await?;
            let soa =
                reply::soa(&heard.message, parent_keys.zone(), zone).filter(|_| finding.is_none() && cut.forwards());
            soa.inspect(|soa| self.remember(zone, Topic::NoCut, 0, self.negative_ttl(soa), &cut.stamps));
            Ok(finding)
        };
        match Inquiry::new(self, cut, &question, Need::Essential).run(digest).await? {
            None => Ok(None),
            Some(DsFinding { signing: Signing::Insecure(weakness), ttl, .. }) => {
                Ok(Some(self.keep_keys(cut, zone, ZoneKeys::Insecure(weakness), ttl)))
            }
            Some(finding) => self.keys_at(cut, zone, &finding.records).await.map(Some),
        }
    }

    async fn keys_at(&self, cut: &Arc<Cut>, zone: &Name, ds: &RdataList) -> Result<ZoneKeys> {
        match self.cache().keys.get(zone, &self.cache().leases, self.now()) {
            Some(keys) => Ok(keys),
            None => Box::pin(self.fetch_keys(cut, zone, ds)).await,
        }
    }

    async fn fetch_keys(&self, cut: &Arc<Cut>, zone: &Name, ds: &RdataList) -> Result<ZoneKeys> {
        if let Some(weakness) = KeySet::weakness_of(ds) {
            return Ok(ZoneKeys::Insecure(Some(weakness)));
        }
        let (question, began) = (Question::new(zone, Rtype::DNSKEY), self.micros());
        if let Some(failure) = self.remembered_failure(&question).filter(|failure| failure.is_bogus()) {
            return Err(failure);
        }
        let digest = async |heard: &Heard| {
            // Another query may have waited for the same reply, and been first to check it.
            if let Some(keys) = self.cache().keys.get(zone, &self.cache().leases, self.now()) {
                return Ok(keys);
            }
            let first_tag = ds.iter().find_map(Ds::parse).map_or(0, |ds| ds.key_tag);
            let missing = || Cause::Bogus(Bogus::NoKeyForDs(first_tag)).at(zone);
            let dnskeys = RRset::find(&heard.message.answer, zone, Rtype::DNSKEY).ok_or_else(missing)?;
            let (keys, verified) = self.accept_keys(cut, dnskeys, ds).await?;
            if let Ok(verified) = verified {
                let mut answer = self.secure_answer(cut, verified);
                self.bound_ttls(&mut answer, u32::MAX);
                self.store(&question, &answer);
            }
            Ok(keys)
        };
        let outcome = Inquiry::new(self, cut, &question, Need::Essential).run(digest).await;
        if let Err(failure) = &outcome
            && failure.is_bogus()
            && failure.cause != Cause::Bogus(Bogus::TooCostly)
        {
            self.remember_failure(&question, failure, began);
        }
        outcome
    }

    /// Checks a DNSKEY RRset against trusted DS records, and keeps the outcome.
    pub async fn accept_keys(
        &self,
        cut: &Cut,
        dnskeys: &RRset,
        ds: &RdataList,
    ) -> Result<(ZoneKeys, std::result::Result<Verified, Security>)> {
        let zone = &dnskeys.name;
        let verified = match KeySet::entry_points(dnskeys, ds).map_err(|bogus| Cause::Bogus(bogus).at(zone))? {
            EntryPoints::Keys(entry_points) => self.verify(&entry_points, dnskeys).await?,
            EntryPoints::Insecure(weakness) => Err(weakness),
        };
        let (keys, ttl) = match &verified {
            Ok(verified) => {
                let keys = KeySet::from_verified(verified);
                self.note(|| Event::Keys {
                    zone: zone.clone(),
                    entry_point: verified.key_tag(),
                    tags: keys.tags().collect(),
                });
                (ZoneKeys::Signed(Arc::new(keys)), verified.rrset().ttl)
            }
            Err(weakness) => (ZoneKeys::Insecure(Some(*weakness)), dnskeys.ttl),
        };
        Ok((self.keep_keys(cut, zone, keys, ttl), verified.map_err(|weakness| Security::Insecure(Some(weakness)))))
    }

    fn keep_keys(&self, cut: &Cut, zone: &Name, keys: ZoneKeys, ttl: u32) -> ZoneKeys {
        let until = self.now().saturating_add(ttl.min(self.settings().max_ttl).max(1));
        self.cache().keys.set(zone, keys.clone(), until, cut.stamps.clone());
        if self.has_old_premises() {
            self.cache().keys.set(zone, keys.clone(), 0, cut.stamps.clone());
        }
        keys
    }

    /// Reads the DS records of a referral, or the proof that there are none. If it has neither, the parent is asked.
    pub async fn read_ds(&self, parent: &Arc<Cut>, child: &Name, referral: &Heard) -> Result<DsFinding> {
        let message = &referral.message;
        let ds = RRset::find(&message.authority, child, Rtype::DS);
        let unvalidated = |signing, longest: u32| {
            let finding = DsFinding::unvalidated(signing, ds);
            DsFinding { ttl: self.settings().bounded_ttl(finding.ttl).min(longest), ..finding }
        };
        let (zone, trusted) = match self.basis(parent, child) {
            (Basis::Chain { zone, ds }, _) if zone != child => (zone, ds),
            (Basis::Chain { .. }, longest) => return Ok(unvalidated(Signing::Insecure(None), longest)),
            (Basis::Settled(Security::Insecure(weakness)), longest) => {
                return Ok(unvalidated(Signing::Insecure(weakness), longest));
            }
            (Basis::Settled(_), longest) => return Ok(unvalidated(Signing::Unproven, longest)),
        };
        let above = child.parent();
        let judge = async |message: &Message| {
            let ds = find_ds(message, child);
            let signer = signer_of(ds.into_iter().chain(proofs_in(message, zone)), zone, &above);
            match self.keys_for(parent, (zone, trusted), signer.as_ref(), &above).await? {
                ZoneKeys::Insecure(weakness) => Ok(unvalidated(Signing::Insecure(weakness), u32::MAX)),
                ZoneKeys::Signed(keys) => self
                    .judge_ds(&keys, child, message)
                    .await?
                    .ok_or_else(|| Cause::Bogus(Bogus::NoDelegation).at(keys.zone())),
            }
        };
        if ds.is_some_and(|ds| !ds.signatures.is_empty()) || proofs_in(message, zone).next().is_some() {
            match judge(message).await {
                // The proofs may have come for something else, such as a missing IDELEG record.
                Err(failure) if ds.is_none() && failure.cause == Cause::Bogus(Bogus::NoProof) => {}
                outcome => return outcome,
            }
        }
        let question = Question::new(child, Rtype::DS);
        Box::pin(
            Inquiry::new(self, parent, &question, Need::Essential)
                .run(async |heard: &Heard| judge(&heard.message).await),
        )
        .await
    }

    /// For a cut that only IDELEG makes. Its DS records, if any, are ordinary data of the parent.
    pub async fn ds_without_referral(&self, parent: &Arc<Cut>, child: &Name) -> Result<DsFinding> {
        let question = Question::new(child, Rtype::DS);
        if let (Basis::Settled(Security::Insecure(weakness)), longest) = self.basis(parent, &child.parent()) {
            return Ok(DsFinding { ttl: longest, ..DsFinding::unvalidated(Signing::Insecure(weakness), None) });
        }
        let digest = async |heard: &Heard| self.read_link(parent, &question, heard).await;
        let answer = Inquiry::new(self, parent, &question, Need::Essential).run(digest).await?;
        let ds = answer.data(Rtype::DS);
        let signing = match (ds.map(|ds| KeySet::weakness_of(&ds.data)), answer.security) {
            (Some(None), Security::Secure(_)) => Signing::Signed,
            (_, Security::Unchecked) => Signing::Unproven,
            (weakness, _) => Signing::Insecure(weakness.flatten()),
        };
        Ok(DsFinding::unvalidated(signing, ds))
    }

    /// `None` if the reply proves that `child` is no delegation.
    async fn judge_ds(&self, keys: &KeySet, child: &Name, message: &Message) -> Result<Option<DsFinding>> {
        let insecure =
            |weakness: Option<Weakness>| DsFinding::unvalidated(Signing::Insecure(weakness), find_ds(message, child));
        if let Some(ds) = find_ds(message, child) {
            let verified = match self.verify(keys, ds).await? {
                Ok(verified) if verified.security().is_some() => verified.into_rrset(),
                Ok(_) => return Err(Cause::Bogus(Bogus::UnprovenExpansion).at(keys.zone())),
                Err(weakness) => return Ok(Some(insecure(Some(weakness)))),
            };
            let signing = KeySet::weakness_of(&verified.data)
                .map_or(Signing::Signed, |weakness| Signing::Insecure(Some(weakness)));
            let ttl = self.settings().bounded_ttl(verified.ttl);
            return Ok(Some(DsFinding { signing, records: verified.data, ttl, proofs: Vec::new() }));
        }
        if RRset::find(&message.answer, child, Rtype::CNAME).is_some() {
            return Ok(None);
        }
        if let Some(proof) = proofs_in(message, keys.zone()).next()
            && keys.checks(proof, self.unix_time() as u32).is_ok_and(|checks| checks[0].has_short_key())
        {
            return Ok(Some(insecure(Some(Weakness::ShortRsaKey))));
        }
        let proofs = self.verify_proofs(keys, message).await?;
        let denial = self.deny(keys.zone(), &proofs, &Question::new(child, Rtype::DS))?;
        let weakness = match (denial.absence, denial.security) {
            (Absence::Name | Absence::Type { at_delegation: false }, _) => return Ok(None),
            (_, Security::Insecure(weakness)) => weakness,
            _ => None,
        };
        let ttl = self.settings().bounded_ttl(proofs.iter().map(|proof| proof.rrset().ttl).min().unwrap_or(0));
        Ok(Some(DsFinding { ttl, proofs, ..insecure(weakness) }))
    }
}

fn find_ds<'m>(message: &'m Message, child: &Name) -> Option<&'m RRset> {
    [&message.answer, &message.authority].into_iter().find_map(|section| RRset::find(section, child, Rtype::DS))
}
