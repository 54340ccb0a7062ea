//! The `parallel` mode, in which the IDELEG query goes out beside the ordinary one.

use std::sync::Arc;

use futures_channel::oneshot;
use futures_util::FutureExt;
use zonecut_cache::{Cut, DelegLabelState, Flag, NoReferral};
use zonecut_wire::{Name, Question};

use crate::delegation::ideleg::query::ParallelIdelegQuery;
use crate::delegation::ideleg::response::IdelegLookup;
use crate::delegation::{Delegations, IdelegSearch};
use crate::error::Result;
use crate::response::Response;
use crate::upstream::zone_query::{QueryPurpose, ZoneQuery};
use crate::validator::Validator;

impl IdelegSearch<'_> {
    /// Asks for the IDELEG records of the next label, unless table 1 of the draft says that this is needless.
    pub fn start_parallel_query(
        self,
        cut: &Arc<Cut>,
        asked: &Question,
    ) -> Option<ParallelIdelegQuery> {
        let zone = cut.name();
        let is_parent_side = asked.rtype.is_parent_side(self.context.settings().deleg);
        let unknown_labels = zone.label_count() + 1
            ..=asked.name.label_count() - usize::from(is_parent_side && !asked.name.is_root());
        let child = unknown_labels
            .map(|labels| asked.name.suffix(labels))
            .find(|name| self.cache_access().fact(name, NoReferral).is_none())?;
        self.start_parallel_query_for(cut, child)
    }

    /// Does the same for a child whose name is known.
    pub(in crate::delegation) fn start_parallel_query_for(
        self,
        cut: &Arc<Cut>,
        child: Name,
    ) -> Option<ParallelIdelegQuery> {
        let zone = cut.name();
        let owner = self.ideleg_owner(cut, zone.clone(), &child)?;
        let mut addresses = cut
            .parent_side
            .servers
            .iter()
            .flat_map(|server| &server.addresses)
            .peekable();
        let is_supported = addresses.peek().is_some()
            && addresses.any(|address| {
                self.cache_access()
                    .fact(zone, Flag::IdelegInReferrals(*address))
                    .is_some()
            });
        let label_state = self.label_state(zone);
        if is_supported
            || label_state == DelegLabelState::Absent
            || self
                .cache_access()
                .fact(zone, Flag::IdelegTimeout)
                .is_some()
        {
            return None;
        }
        if label_state == DelegLabelState::Unknown && !owner.is_signed {
            drop(self.start_probe(cut, zone));
        }
        let (sender, reply) = oneshot::channel();
        let context = self.context.clone();
        let cut = cut.clone();
        let question = owner.question;
        self.context.spawn(async move {
            let response = ZoneQuery::new(&context, &cut, &question, QueryPurpose::Optional)
                .run(async |response: &Response| Ok(response.clone()))
                .await;
            _ = response.map(|response| sender.send(response));
        });
        Some(ParallelIdelegQuery {
            child,
            zone: zone.clone(),
            reply: reply.shared(),
        })
    }

    /// Returns the cut that IDELEG records make where the parent has no NS records.
    pub async fn follow_without_ns(
        self,
        parent: &Arc<Cut>,
        parallel: &ParallelIdelegQuery,
        ordinary: &Response,
    ) -> Result<Option<Arc<Cut>>> {
        let context = self.context.with_validation(true);
        let Some(owner) = IdelegSearch::new(&context).ideleg_owner(
            parent,
            parent.name().clone(),
            &parallel.child,
        ) else {
            return Ok(None);
        };
        let found = match IdelegSearch::new(&context)
            .ask_ideleg(&owner, &parallel.child, ordinary, Some(parallel))
            .await
        {
            Err(_) if !self.context.state.validates => return Ok(None),
            found => found?,
        };
        let IdelegLookup::Found(server_set) = found else {
            return Ok(None);
        };
        let ds = Validator::new(&context)
            .ds_without_referral(parent, &parallel.child)
            .await?;
        Delegations::new(self.context)
            .install(parent, &parallel.child, server_set, ds, ordinary.sent_at)
            .map(Some)
    }
}
