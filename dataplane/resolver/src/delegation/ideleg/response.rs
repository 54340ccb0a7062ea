//! Reads the response to an IDELEG query.

use std::sync::Arc;

use zonecut_cache::{Answer, DelegLabelState};
use zonecut_dnssec::records::Rrsig;
use zonecut_wire::codes::DNS_SERVICE_LABEL;
use zonecut_wire::{Question, RRset, Rcode, Rtype};

use crate::context::subquery::Subquery;
use crate::delegation::ideleg::owner::IdelegOwner;
use crate::delegation::install::ServerSet;
use crate::delegation::svcb::records;
use crate::delegation::{Delegations, IdelegSearch};
use crate::error::{ErrorKind, Result, ServerError};
use crate::limits;
use crate::response::{ChainStep, Response, ResponseKind, SourceResponse};

/// The result of looking for a delegation's IDELEG form.
pub(crate) enum IdelegLookup {
    Found(ServerSet),
    /// There is none, or none could be read. The NS records apply, for at most `max_ttl` seconds.
    UseNs {
        max_ttl: u32,
    },
}

impl IdelegLookup {
    pub const USE_NS: Self = Self::UseNs { max_ttl: u32::MAX };
    /// The result if IDELEG records may exist but could not be read. They are soon looked for again.
    pub const USE_NS_BRIEFLY: Self = Self::UseNs {
        max_ttl: limits::DELEGATION_RETRY_SECONDS,
    };
}

impl IdelegSearch<'_> {
    /// Validates a response to an IDELEG query, and returns what it says. `was_asked` is false for records that a
    /// server has put into its referral of its own accord.
    pub(in crate::delegation) async fn read_ideleg_response(
        self,
        owner: &IdelegOwner<'_>,
        response: &Response,
        was_asked: bool,
    ) -> Result<IdelegLookup> {
        let IdelegOwner {
            cut,
            zone,
            question,
            ..
        } = owner;
        let label_depth = zone.label_count() + 1;
        let absent = |ttl| {
            self.set_label_state(cut, zone, DelegLabelState::Absent, ttl);
            Ok(IdelegLookup::USE_NS)
        };
        match &response.kind {
            // The server does not have the zone. Without signatures we had only guessed that the zone exists.
            ResponseKind::Referral(child) if zone.is_subdomain_of(child) && !owner.is_signed => {
                Ok(IdelegLookup::USE_NS)
            }
            ResponseKind::Referral(child) if zone.is_subdomain_of(child) => {
                Err(ErrorKind::Server(ServerError::Lame)
                    .in_zone(zone)
                    .retryable())
            }
            ResponseKind::Referral(child) => {
                let ttl = self.delegated_for(cut, child, response).await?;
                if child.label_count() == label_depth {
                    absent(ttl)
                } else {
                    Ok(IdelegLookup::USE_NS)
                }
            }
            ResponseKind::Negative => {
                let (answer, denial) = self
                    .validator()
                    .validate_negative(cut, question, &response.message)
                    .await?;
                match denial {
                    _ if answer
                        .soa()
                        .is_some_and(|soa| soa.name.label_count() == label_depth) =>
                    {
                        return absent(answer.ttl());
                    }
                    Some(denial) => self.learn_label_state(
                        owner,
                        &denial,
                        answer.authority.iter(),
                        answer.ttl(),
                    ),
                    None if question.name.label_count() == label_depth
                        && answer.rcode == Rcode::NXDOMAIN =>
                    {
                        return absent(answer.ttl());
                    }
                    None => {}
                }
                Ok(IdelegLookup::USE_NS)
            }
            ResponseKind::Answer => {
                let answer = self
                    .validator()
                    .validate_response(cut, question, response)
                    .await?;
                // These records are not the parent's own at `_deleg`. They come from a wildcard or a DNAME at its apex,
                // or from a zone of that name.
                let first = &answer.records[0];
                let is_own = |signature: Rrsig<'_>| {
                    signature.signer == *zone
                        && signature.wildcard_encloser(&first.name).as_ref() != Some(zone)
                };
                if first.name.label_count() < label_depth
                    || (owner.is_signed && !Rrsig::all(first).any(is_own))
                {
                    return absent(answer.ttl());
                }
                let source = SourceResponse {
                    cut: Arc::clone(cut),
                    response: response.clone(),
                };
                // An alias may lead into the child, whose delegation is being looked for. Entering the question detects
                // that cycle.
                IdelegSearch::new(&self.context.enter(question)?)
                    .follow_ideleg_answer(owner, answer, source, was_asked)
                    .await
            }
        }
    }

    /// Follows the first step of an IDELEG answer to the servers. A wildcard CNAME at the apex, or an unsigned `_deleg`
    /// zone on the same servers, can look just like a delegation, so a probe has to tell them apart.
    async fn follow_ideleg_answer(
        self,
        owner: &IdelegOwner<'_>,
        answer: Answer,
        source: SourceResponse,
        was_asked: bool,
    ) -> Result<IdelegLookup> {
        let step = || ChainStep {
            answer: answer.clone(),
            packed: None,
            source: Some(source.clone()),
        };
        let is_alias = answer.data(Rtype::CNAME).is_some();
        let mut label_state = self.label_state(&owner.zone);
        // An online signer signs what it expands from a wildcard as if it had that name.
        if owner.is_signed && !is_alias {
            label_state = self.set_label_state(
                owner.cut,
                &owner.zone,
                DelegLabelState::Present,
                answer.ttl(),
            );
        } else if is_alias && self.context.state.distrusts_cache {
            // The alias may lead into the zone that fails, and following it would use up the time for its check.
            if self.has_lost_label(owner).await {
                return Ok(IdelegLookup::USE_NS);
            }
            label_state = self.label_state(&owner.zone);
        } else if was_asked {
            label_state = self.await_label_state(owner).await;
        }
        if is_alias
            && matches!(
                label_state,
                DelegLabelState::Unknown | DelegLabelState::Probing
            )
        {
            let began = self.context.now_micros();
            if let Ok(chain) = owner
                .with_short_deadline(self.context)
                .follow_cnames(&owner.question, step())
                .await
            {
                return self.read_ideleg(chain).await;
            }
            self.context.charge_optional_wait(began);
            label_state = if was_asked {
                label_state
            } else {
                self.await_label_state(owner).await
            };
            if label_state == DelegLabelState::Unknown && !owner.is_signed {
                return Ok(IdelegLookup::USE_NS_BRIEFLY);
            }
        }
        if label_state == DelegLabelState::Absent && (was_asked || is_alias) {
            return Ok(IdelegLookup::USE_NS);
        }
        match self.context.follow_cnames(&owner.question, step()).await {
            Ok(chain) => self.read_ideleg(chain).await,
            Err(_) if is_alias && self.has_lost_label(owner).await => Ok(IdelegLookup::USE_NS),
            Err(error) => Err(error),
        }
    }

    /// Asks afresh whether the zone lacks `_deleg`. With its last record that label ceases to exist, and a wildcard CNAME
    /// at the apex then answers for the names below it.
    async fn has_lost_label(self, owner: &IdelegOwner<'_>) -> bool {
        self.probe(owner.cut, &owner.zone).await == DelegLabelState::Absent
    }

    /// Reads the answer to an IDELEG query, once its CNAME and DNAME records have been followed.
    async fn read_ideleg(self, mut chain: Answer) -> Result<IdelegLookup> {
        let steps = chain.cname_count();
        let mut ttl = chain
            .records
            .iter()
            .map(|rrset| rrset.ttl)
            .min()
            .unwrap_or(0);
        let end = chain
            .data(Rtype::CNAME)
            .and_then(|alias| alias.targets().next());
        if let Some(end) =
            end.filter(|end| chain.is_negative && end.first_label() == DNS_SERVICE_LABEL)
        {
            chain = self
                .context
                .lookup(&Question {
                    name: end,
                    rtype: Rtype::SVCB,
                })
                .await?;
            ttl = ttl.min(chain.ttl());
        }
        let Some(rrset) = chain.records.pop() else {
            return Ok(IdelegLookup::USE_NS);
        };
        if chain.is_negative {
            return Ok(IdelegLookup::USE_NS);
        }
        if rrset.rtype == Rtype::IDELEG
            && records(&rrset).any(|record| record.is_alias() && record.target.is_root())
        {
            return Ok(IdelegLookup::USE_NS);
        }
        Delegations::new(self.context)
            .resolve_server_set(RRset { ttl, ..rrset }, steps)
            .await
            .map(IdelegLookup::Found)
    }
}
