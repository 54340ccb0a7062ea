//! Finds out whether a zone has a `_deleg` label, and so may have IDELEG delegations at all (section 5.2).

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use zonecut_cache::{Cut, DelegLabel, DelegLabelState};
use zonecut_dnssec::Denial;
use zonecut_dnssec::records::is_minimally_covering;
use zonecut_wire::codes::DELEG_LABEL;
use zonecut_wire::{Name, Question, RRset, Rcode, Rtype};

use crate::clock::SECOND;
use crate::context::offload::{JobHandle, offload};
use crate::context::subquery::Subquery;
use crate::delegation::IdelegSearch;
use crate::delegation::ideleg::owner::IdelegOwner;
use crate::error::Result;
use crate::limits;
use crate::response::{Response, ResponseKind};
use crate::upstream::zone_query::{QueryPurpose, ZoneQuery};

impl<'a> IdelegSearch<'a> {
    pub(super) fn label_state(self, zone: &Name) -> DelegLabelState {
        self.cache_access()
            .fact(zone, DelegLabel)
            .unwrap_or(DelegLabelState::Unknown)
    }

    /// Caches the label's state, and returns it. What was read without validation is not cached, since it must not
    /// steer queries that validate.
    pub(super) fn set_label_state(
        self,
        cut: &Cut,
        zone: &Name,
        label_state: DelegLabelState,
        ttl: u32,
    ) -> DelegLabelState {
        if self.context.state.validates {
            self.cache_access()
                .set_fact(zone, DelegLabel, label_state, ttl, &cut.stamps);
        }
        label_state
    }

    /// Infers the label's state from a proof that denies some IDELEG records.
    pub(super) fn learn_label_state<'r>(
        self,
        owner: &IdelegOwner<'_>,
        denial: &Denial,
        mut proofs: impl Iterator<Item = &'r RRset>,
        ttl: u32,
    ) {
        // An NSEC record that was made on the fly for one name says nothing about `_deleg` above it.
        if proofs.any(is_minimally_covering) {
            if self.label_state(&owner.zone) == DelegLabelState::Unknown {
                drop(self.start_probe(owner.cut, &owner.zone));
            }
            return;
        }
        let label_state = if denial.encloser == owner.zone {
            DelegLabelState::Absent
        } else {
            DelegLabelState::Present
        };
        self.set_label_state(owner.cut, &owner.zone, label_state, ttl);
    }

    /// Has the control thread probe for the label.
    pub(super) fn start_probe(self, cut: &Arc<Cut>, zone: &Name) -> JobHandle<DelegLabelState> {
        self.set_label_state(
            cut,
            zone,
            DelegLabelState::Probing,
            (limits::LATE_RESPONSE_WINDOW / SECOND) as u32,
        );
        let cut = cut.clone();
        let zone = zone.clone();
        offload(
            &self.context.background("_deleg probe"),
            async move |context| IdelegSearch::new(&context).probe(&cut, &zone).await,
        )
    }

    /// Asks for `_deleg.ZONE NS`, and caches what the answer shows.
    pub(super) fn probe(
        self,
        cut: &'a Arc<Cut>,
        zone: &'a Name,
    ) -> LocalBoxFuture<'a, DelegLabelState> {
        Box::pin(self.ask_for_label(cut, zone))
    }

    async fn ask_for_label(self, cut: &Arc<Cut>, zone: &Name) -> DelegLabelState {
        let Some(label) = zone.child(DELEG_LABEL) else {
            return DelegLabelState::Absent;
        };
        let question = Question {
            name: label,
            rtype: Rtype::NS,
        };
        let on_response = async |response: &Response| {
            let (label_state, ttl) = match &response.kind {
                ResponseKind::Negative => {
                    let (answer, denial) = self
                        .validator()
                        .validate_negative(cut, &question, &response.message)
                        .await?;
                    // A wildcard at the apex also makes NODATA. Only a proof can tell that from a label that exists.
                    let exists = answer.rcode == Rcode::NOERROR
                        && denial.is_none_or(|denial| denial.encloser == question.name);
                    (
                        if exists {
                            DelegLabelState::Present
                        } else {
                            DelegLabelState::Absent
                        },
                        answer.soa().map_or(0, |_| answer.ttl()),
                    )
                }
                // A wildcard's CNAME, or the apex of a zone of that name. If it were taken without validation, one forged
                // reply would turn IDELEG off for all children of a signed zone.
                ResponseKind::Answer => {
                    let answer = self
                        .validator()
                        .validate_response(cut, &question, response)
                        .await?;
                    (DelegLabelState::Absent, answer.ttl())
                }
                // This server does not have the zone, though another server of the cut does.
                ResponseKind::Referral(child) if zone.is_subdomain_of(child) => {
                    return Ok(self
                        .probe(
                            &self.context.follow_referral(cut, child, response).await?,
                            zone,
                        )
                        .await);
                }
                ResponseKind::Referral(child) => (
                    DelegLabelState::Absent,
                    self.delegated_for(cut, child, response).await?,
                ),
            };
            Ok(self.set_label_state(
                cut,
                zone,
                label_state,
                self.context.settings().bounded_ttl(ttl),
            ))
        };
        ZoneQuery::new(self.context, cut, &question, QueryPurpose::Optional)
            .run(on_response)
            .await
            .unwrap_or(DelegLabelState::Unknown)
    }

    /// Returns the TTL of a referral at or below `_deleg`. In a signed zone the referral must be proven, or it could be
    /// a downgrade attack.
    pub(super) async fn delegated_for(
        self,
        cut: &Arc<Cut>,
        child: &Name,
        referral: &Response,
    ) -> Result<u32> {
        let ds = Box::pin(self.validator().validate_referral_ds(cut, child, referral)).await?;
        let names = referral
            .message
            .authority
            .iter()
            .filter(|rrset| rrset.is(Rtype::NS));
        Ok(self
            .context
            .settings()
            .bounded_ttl(names.map(|rrset| rrset.ttl).fold(ds.ttl, u32::min)))
    }

    /// Returns the label's state, as far as a probe can tell before the short deadline.
    pub(super) async fn await_label_state(self, owner: &IdelegOwner<'_>) -> DelegLabelState {
        match (owner.probe.take(), self.label_state(&owner.zone)) {
            (_, known @ (DelegLabelState::Absent | DelegLabelState::Present)) => known,
            (Some(handle), _) => handle
                .wait(&owner.with_short_deadline(self.context))
                .await
                .unwrap_or(DelegLabelState::Unknown),
            (None, _) => {
                IdelegSearch::new(&owner.with_short_deadline(self.context))
                    .probe(owner.cut, &owner.zone)
                    .await
            }
        }
    }
}
