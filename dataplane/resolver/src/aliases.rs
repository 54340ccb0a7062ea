//! From IDELEG records to servers, through AliasMode and SVCB.

use std::cell::Cell;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use zonecut_cache::{Answer, Server, Source};
use zonecut_wire::codes::{DNS_PORT, DNS_SERVICE_LABEL, svc_key};
use zonecut_wire::{Name, Question, RRset, Rtype, Svcb};

use crate::context::Context;
use crate::failure::Result;
use crate::ideleg::Found;
use crate::referral::Spelling;
use crate::{Cause, Fault, Task, limits};

/// A server's priority is the place of its choice, then the priority in its record.
const CHOICE_SHIFT: u32 = 16;

/// Groups of servers in the order in which they are tried.
struct Choices {
    groups: Vec<Vec<Server>>,
    ttl: u32,
}

fn records(rrset: &RRset) -> impl Iterator<Item = Svcb<'_>> {
    rrset.data.iter().filter_map(Svcb::parse)
}

/// `None` for a record that demands what we cannot do.
fn server_of(record: &Svcb<'_>, owner: &Name) -> Option<Server> {
    let is_understood = |key| matches!(key, svc_key::PORT | svc_key::IPV4_HINT | svc_key::IPV6_HINT);
    if !record.mandatory_keys().all(is_understood) || record.param(svc_key::NO_DEFAULT_ALPN).is_some() {
        return None;
    }
    // With `alpn` the port is that of the encrypted transport. A stranger must not aim us at any service it likes.
    let port = record.port().filter(|_| record.param(svc_key::ALPN).is_none());
    let port = port.filter(|port| matches!(port, 53 | 443 | 853 | 1024..)).unwrap_or(DNS_PORT);
    let name = if record.target.is_root() { owner } else { &record.target };
    Some(Server {
        priority: record.priority.into(),
        port,
        ..Server::new(name.clone(), record.hints().take(limits::ADDRESSES_FOR_NAME))
    })
}

impl Context {
    /// Reads the answer to a deleg query, with its CNAME and DNAME records followed.
    pub async fn read_ideleg(&self, mut chain: Answer) -> Result<Found> {
        let aliases = || chain.records.iter().filter(|rrset| rrset.is(Rtype::CNAME));
        let (steps, mut ttl) = (aliases().count(), chain.records.iter().map(|rrset| rrset.ttl).min().unwrap_or(0));
        let end = aliases().next_back().and_then(|alias| alias.targets().next());
        if let Some(end) = end.filter(|end| chain.is_denial && end.first_label() == DNS_SERVICE_LABEL) {
            chain = self.lookup(&Question { name: end, rtype: Rtype::SVCB }).await?;
            ttl = ttl.min(chain.ttl());
        }
        let Some(rrset) = chain.records.pop().filter(|_| !chain.is_denial) else { return Ok(Err(u32::MAX)) };
        if rrset.rtype == Rtype::IDELEG && records(&rrset).any(|record| record.is_alias() && record.target.is_root()) {
            return Ok(Err(u32::MAX));
        }
        let owner = rrset.name.clone();
        let has_alias = records(&rrset).any(|record| record.is_alias());
        let chase =
            async move |context: Self| context.expand(&rrset, steps, &Cell::new(limits::ALIAS_BRANCHES - 1)).await;
        let choices = if has_alias {
            self.hand_over(chase).wait(self).await.unwrap_or_else(|| Err(Cause::Server(Fault::Silent).at(&owner)))
        } else {
            chase(self.clone()).await
        };
        let choices = choices.map_err(|failure| failure.settled())?;
        let mut servers = Vec::new();
        let share = (limits::SERVER_NAMES / choices.groups.len()).max(2);
        for (place, group) in (0..).zip(choices.groups) {
            let placed = |server: Server| Server { priority: place << CHOICE_SHIFT | server.priority, ..server };
            servers.extend(group.into_iter().take(share).map(placed));
        }
        servers.truncate(limits::SERVER_NAMES);
        Ok(Ok(Spelling { source: Source::Ideleg, servers, ttl: ttl.min(choices.ttl) }))
    }

    /// All aliases are followed at once, so that the others are at hand when the chosen one fails.
    fn expand<'a>(
        &'a self,
        rrset: &'a RRset,
        steps: usize,
        spare_branches: &'a Cell<usize>,
    ) -> Task<'a, Result<Choices>> {
        Box::pin(async move {
            if steps > limits::ALIAS_STEPS {
                return Err(Cause::Limit("IDELEG aliases").at(&rrset.name));
            }
            let luck = || self.random_below(u32::MAX);
            let mut aliases: Vec<_> =
                records(rrset).filter(Svcb::is_alias).map(|alias| (luck(), alias.target)).collect();
            aliases.sort_unstable_by_key(|(luck, _)| *luck);
            // SVCB follows one alias and ignores the rest of the RRset (RFC 9460, section 2.4).
            let is_svcb = rrset.rtype == Rtype::SVCB;
            aliases.truncate(if is_svcb { 1 } else { 1 + spare_branches.get() });
            spare_branches.set(spare_branches.get() - aliases.len().saturating_sub(1));
            let services = records(rrset).filter(|record| !record.is_alias() && (!is_svcb || aliases.is_empty()));
            let mut own: Vec<_> = services.filter_map(|record| server_of(&record, &rrset.name)).collect();
            own.sort_by(|a, b| (a.priority, a.name.wire()).cmp(&(b.priority, b.name.wire())));

            let mut found =
                Vec::from_iter((!own.is_empty()).then(|| (luck(), Choices { groups: vec![own], ttl: rrset.ttl })));
            let follow = async |(luck, target): (u32, Name)| {
                (luck, self.follow_alias(&target, is_svcb, steps + 1, spare_branches).await)
            };
            let mut open: FuturesUnordered<_> = aliases.into_iter().map(follow).collect();
            let (mut deadline, mut failure, mut ttl) = (self.errand.deadline, None, rrset.ttl);
            while !open.is_empty() {
                if !found.is_empty() {
                    deadline = deadline.min(self.micros() + limits::ALIAS_GRACE);
                }
                match self.until(deadline, open.next()).await.flatten() {
                    Some((luck, Ok(choices))) => found.push((luck, choices)),
                    Some((_, Err(failed))) => failure = Some(failed),
                    None => break,
                }
            }
            if found.is_empty() {
                return Err(failure.unwrap_or_else(|| Cause::NoIdelegServer.at(&rrset.name)));
            } else if failure.is_some() || !open.is_empty() {
                ttl = ttl.min(limits::DELEG_RETRY_SECONDS);
            }
            found.sort_unstable_by_key(|(luck, _)| *luck);
            let ttl = found.iter().map(|(_, choices)| choices.ttl).fold(ttl, u32::min);
            Ok(Choices { groups: found.into_iter().flat_map(|(_, choices)| choices.groups).collect(), ttl })
        })
    }

    async fn follow_alias(
        &self,
        target: &Name,
        is_from_svcb: bool,
        steps: usize,
        spare_branches: &Cell<usize>,
    ) -> Result<Choices> {
        let service = if is_from_svcb { Some(target.clone()) } else { target.child(DNS_SERVICE_LABEL) };
        let service = service.map(|name| Question { name, rtype: Rtype::SVCB });
        let delegation = (!is_from_svcb).then(|| Question::new(target, Rtype::IDELEG));
        for question in service.into_iter().chain(delegation).filter(|_| !target.is_root()) {
            let answer = self.lookup(&question).await?;
            if let Some(rrset) = answer.data(question.rtype) {
                let steps = steps + answer.records.iter().filter(|rrset| rrset.is(Rtype::CNAME)).count();
                let choices = self.expand(rrset, steps, spare_branches).await?;
                return Ok(Choices { ttl: choices.ttl.min(answer.ttl()), ..choices });
            }
        }
        Err(Cause::NoIdelegServer.at(target))
    }
}
