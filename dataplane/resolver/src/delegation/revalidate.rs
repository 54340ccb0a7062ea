//! Asks a parent whether a cut still holds.

use std::sync::Arc;

use futures_channel::oneshot;
use zonecut_cache::{Change, Cut};
use zonecut_metrics::Counter;
use zonecut_wire::{Question, Rtype};

use crate::delegation::healing::Healer;
use crate::delegation::{Delegations, IdelegSearch, Revalidator};
use crate::error::{ErrorKind, Result, ServerError};
use crate::limits;
use crate::response::{Response, ResponseKind};
use crate::settings::IdelegMode;
use crate::trace::Event;
use crate::upstream::zone_query::{QueryPurpose, ZoneQuery};
use crate::validator::Validator;

/// What became of a cut whose lease had expired.
pub(crate) enum ExpiredCut {
    /// The parent has answered. Iteration goes on at this cut: the child's, or the parent's if the child is gone.
    Revalidated(Arc<Cut>),
    /// The parent has given no answer that counts, and the expired cut is used as a stale one (RFC 8767).
    Stale(Arc<Cut>),
    /// The parent's answer is bogus, but the client has set CD. Iteration goes on at the parent.
    Unchecked,
}

impl Revalidator<'_> {
    /// Renews or revokes `cached`, and returns the cut to go on from: the child's, or the parent's if there is none.
    pub(super) async fn revalidate(self, parent: &Arc<Cut>, cached: &Cut) -> Result<Arc<Cut>> {
        // The query is for the cut's own name. For a longer one, a server that also serves a zone below would answer
        // from that zone.
        let question = &Question::new(cached.name(), Rtype::A);
        let context = self
            .context
            .clone()
            .trace_span(|| Event::Cut(parent.parent_side.clone()));
        let parallel = (self.context.settings().ideleg == IdelegMode::Parallel)
            .then(|| {
                IdelegSearch::new(&context).start_parallel_query_for(parent, cached.name().clone())
            })
            .flatten();
        // A cut serves all clients, so only a response that validates can end it, even if this client has set CD.
        let validating = context.with_validation(true);
        let on_response = async |response: &Response| match (&response.kind, &parallel) {
            (ResponseKind::Referral(child), _) => {
                // The old cut has ended, even if the servers of the new one turn out to be broken.
                if child != cached.name() {
                    Box::pin(
                        Validator::new(&validating).validate_referral_ds(parent, child, response),
                    )
                    .await?;
                    Delegations::new(self.context).revoke(cached, Change::Moved);
                }
                Delegations::new(&context)
                    .follow(parent, child, response, parallel.as_ref())
                    .await
            }
            (_, parallel) => {
                let child = match parallel {
                    Some(parallel) => {
                        IdelegSearch::new(&context)
                            .follow_without_ns(parent, parallel, response)
                            .await?
                    }
                    None => None,
                };
                if child
                    .as_ref()
                    .is_none_or(|child| child.name() != cached.name())
                {
                    Box::pin(
                        Validator::new(&validating).validate_response(parent, question, response),
                    )
                    .await?;
                    Delegations::new(self.context).revoke(cached, Change::Withdrawn);
                }
                Ok(child.unwrap_or_else(|| parent.clone()))
            }
        };
        let mut zone_query = ZoneQuery::new(&context, parent, question, QueryPurpose::Essential);
        zone_query.expected_referral = Some(cached.name());
        let outcome = zone_query.run(on_response).await;
        if outcome.as_ref().is_err_and(|error| error.is_unanswered()) {
            self.context.count(Counter::RevalidationsUnanswered);
        }
        outcome
    }

    /// Revalidates an expired cut that a client's query has to pass. With `may_use_stale`, the cut is used as a stale
    /// one if the parent does not answer, or answers with bogus data.
    pub async fn revalidate_expired(
        self,
        parent: &Arc<Cut>,
        expired: Arc<Cut>,
        may_use_stale: bool,
    ) -> Result<ExpiredCut> {
        if expired.is_within_parent_ttl(self.context.now()) {
            return Ok(ExpiredCut::Revalidated(
                self.revalidate_briefly(parent, expired).await,
            ));
        }
        let began = self.context.now_micros();
        self.context.cache().cuts.mark_revalidating(&expired, began);
        let may_use_stale = || may_use_stale && self.may_use_stale_delegation(&expired);
        let wait = if may_use_stale() {
            limits::LATE_RESPONSE_WINDOW
        } else {
            limits::QUERY_TIMEOUT
        };
        let revalidation = Box::pin(self.revalidate(parent, &expired));
        let outcome = self.context.timeout_at(began + wait, revalidation).await;
        let outcome = outcome.unwrap_or_else(|| {
            self.context.count(Counter::RevalidationsUnanswered);
            Err(ErrorKind::Server(ServerError::Timeout).in_zone(parent.name()))
        });
        match outcome {
            Ok(next) => Ok(ExpiredCut::Revalidated(next)),
            Err(error) if error.is_bogus() && !self.context.state.validates => {
                Ok(ExpiredCut::Unchecked)
            }
            Err(error) if error.leaves_open(expired.name()) && may_use_stale() => {
                // A stale cut hides the parent's failure from the caller, who would otherwise have it healed.
                if let Some(healer) = Healer::after(self.context, parent, expired.name(), &error) {
                    if healer.has_healed_since(began) {
                        return Err(error);
                    }
                    healer.start_if_due();
                }
                Ok(ExpiredCut::Stale(expired))
            }
            Err(error) => Err(error),
        }
    }

    /// Revalidates a cut whose lease has expired only by the child's NS TTL. The parent's TTL still runs, so the client
    /// waits only briefly, and the query to the parent goes on without it.
    async fn revalidate_briefly(self, parent: &Arc<Cut>, cached: Arc<Cut>) -> Arc<Cut> {
        let (sender, outcome) = oneshot::channel();
        let context = self.context.background("revalidation");
        let parent = parent.clone();
        let cut = cached.clone();
        self.context.spawn(async move {
            _ = sender.send(Revalidator::new(&context).revalidate(&parent, &cut).await)
        });
        if let Some(Ok(Ok(next))) = self
            .context
            .timeout_at(
                self.context.now_micros() + limits::EARLY_REVALIDATION_WAIT,
                outcome,
            )
            .await
        {
            return next;
        }
        self.context.cache().cuts.extend(
            &cached,
            self.context.now(),
            self.context.now() + limits::LEASE_EXTENSION_SECONDS,
        );
        cached
    }

    /// Returns whether an expired cut may be used while its parent does not answer.
    pub fn may_use_stale_delegation(self, expired: &Cut) -> bool {
        let deadline = expired
            .stamp()
            .and_then(|stamp| self.context.cache().leases.deadline(stamp));
        self.context
            .cache()
            .cuts
            .revalidating_since(expired)
            .is_some()
            && deadline.is_some_and(|deadline| {
                self.context.now() < deadline.saturating_add(self.context.settings().stale.max_age)
            })
    }
}
