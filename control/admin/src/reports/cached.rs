//! Describes the cached answers and failures.

use std::fmt::{self, Display};
use std::net::IpAddr;

use schemars::JsonSchema;
use serde::Serialize;
use zonecut_cache::{
    Answer, AnswerCache, Cache, FailureKind, Guard, LeaseState, Seconds, StoredEntry,
};
use zonecut_dnssec::SecurityStatus;
use zonecut_resolver::{ResolveError, ResolverViews, limits};
use zonecut_wire::{Name, Question, Rcode, Rtype};

/// One cached answer.
#[derive(Serialize, JsonSchema)]
pub struct CachedAnswer {
    name: String,
    /// It is null for an NXDOMAIN that covers all names below.
    #[serde(rename = "type")]
    rtype: Option<String>,
    /// The rcode, or NODATA.
    outcome: String,
    security: &'static str,
    /// In a dump, the views whose cache has it. It is null for the cache of the views without forward zones of their own.
    view: Option<String>,
    /// The clients that it is for, if the server has tailored it.
    subnet: Option<String>,
    expired: bool,
    /// A cut above it must be revalidated before it is used.
    cut_expired: bool,
    /// Its records, in master-file form.
    records: Vec<String>,
}

/// Where and why a resolution has failed.
#[derive(Serialize, JsonSchema)]
pub struct Failure {
    pub zone: String,
    server: Option<IpAddr>,
    pub cause: String,
    pub extended_error: u16,
}

#[derive(Serialize, JsonSchema)]
pub struct CachedFailure {
    name: String,
    #[serde(rename = "type")]
    rtype: String,
    #[serde(flatten)]
    failure: Failure,
    /// Whether it holds for clients that set CD, rather than for the others.
    pub checking_disabled: bool,
    seconds_left: u32,
}

/// What is cached for one name.
#[derive(Default, Serialize, JsonSchema)]
pub struct Lookup {
    name: String,
    pub answers: Vec<CachedAnswer>,
    pub failures: Vec<CachedFailure>,
}

/// Describes an answer, or returns `None` if a cut above it has been revoked.
fn describe(
    cache: &Cache,
    Question { name, rtype }: &Question,
    answer: &Answer,
    now: Seconds,
) -> Option<CachedAnswer> {
    let lease = Some(cache.leases.peek(answer.stamps.iter(), now))
        .filter(|lease| *lease != LeaseState::Revoked)?;
    let is_nodata = answer.is_negative && answer.rcode == Rcode::NOERROR;
    Some(CachedAnswer {
        name: name.to_string(),
        rtype: (*rtype != AnswerCache::NXDOMAIN_CUT).then(|| rtype.to_string()),
        outcome: if is_nodata {
            "NODATA".into()
        } else {
            answer.rcode.to_string()
        },
        security: match answer.security {
            SecurityStatus::Secure(_) => "secure",
            SecurityStatus::Insecure(_) => "insecure",
            SecurityStatus::Unchecked => "unchecked",
        },
        view: None,
        subnet: answer.ecs_scope.map(|subnet| subnet.to_string()),
        expired: answer.is_stale,
        cut_expired: lease == LeaseState::Expired,
        records: answer
            .records
            .iter()
            .chain(&answer.authority)
            .flat_map(zonecut_zonefile::lines)
            .collect(),
    })
}

/// Iterates over the unexpired answers of all views whose question is wanted. It scans the caches.
pub fn dump<'v>(
    views: &'v ResolverViews,
    now: Seconds,
    is_wanted: impl Fn(&Question) -> bool + Copy + 'v,
) -> impl Iterator<Item = CachedAnswer> {
    views.caches.answers(now, 0, is_wanted).filter_map(
        move |(
            place,
            StoredEntry {
                question,
                mut answer,
                age,
            },
        )| {
            for rrset in answer.rrsets_mut() {
                rrset.ttl = rrset.ttl.saturating_sub(age);
            }
            let view = &views.all()[place];
            Some(CachedAnswer {
                view: view.label.clone(),
                ..describe(&view.cache, &question, &answer, now)?
            })
        },
    )
}

/// Returns the entry of exactly this name and type, expired or not.
fn entry(cache: &Cache, question: &Question, now: Seconds) -> Option<Answer> {
    let guard = Guard::pin();
    let cached = cache.answers.get(&question.name, question.rtype, &guard)?;
    Some(Answer {
        is_stale: !cached.is_unexpired(now),
        ..cached.unpack(question, now)?
    })
}

/// Returns the cached CNAME records that lead on from a name, and the name that they end at.
fn links_from(cache: &Cache, name: &Name, now: Seconds) -> Option<(Answer, Name)> {
    let link_at = |name: &Name| {
        let link = entry(cache, &Question::new(name, Rtype::CNAME), now)?;
        let target = link.data(Rtype::CNAME)?.targets().next()?;
        Some((link, target))
    };
    let (mut links, mut end) = link_at(name)?;
    for _ in 1..limits::MAX_CNAMES {
        let Some((link, target)) = link_at(&end) else {
            break;
        };
        links.append(link);
        end = target;
    }
    Some((links, end))
}

/// Returns what is cached for a name. Without a type it tries every type, which is far quicker than a scan.
pub fn look_up(cache: &Cache, name: &Name, rtype: Option<Rtype>, now: Seconds) -> Lookup {
    let guard = Guard::pin();
    let mut found = Lookup {
        name: name.to_string(),
        ..Lookup::default()
    };
    let links = links_from(cache, name, now);
    // Not every CNAME chain is cached as a whole. It is then put together, as it is for a client.
    let chain_for = |rtype| {
        let (links, end) = links.as_ref()?;
        let rest = entry(cache, &Question::new(end, rtype), now)?;
        let mut chain = links.clone();
        chain.append(rest);
        Some(chain)
    };
    for rtype in rtype
        .map_or(0..=u16::MAX, |rtype| rtype.0..=rtype.0)
        .map(Rtype)
    {
        let question = Question::new(name, rtype);
        if let Some(answer) = entry(cache, &question, now).or_else(|| chain_for(rtype)) {
            found
                .answers
                .extend(describe(cache, &question, &answer, now));
        }
        for kind in [
            FailureKind::Validated,
            FailureKind::Unvalidated,
            FailureKind::CnameChain,
        ] {
            let key = zonecut_cache::FailureKey {
                question: &question,
                kind,
                subnet: zonecut_wire::NO_SUBNET,
            };
            let cached = cache
                .failures
                .get(key, &guard)
                .filter(|entry| entry.is_valid(&cache.leases, now));
            found.failures.extend(cached.map(|cached| CachedFailure {
                name: name.to_string(),
                rtype: rtype.to_string(),
                failure: Failure {
                    zone: cached.zone.to_string(),
                    server: cached.server,
                    cause: cached.cause.to_string(),
                    extended_error: cached.code.0,
                },
                checking_disabled: matches!(kind, FailureKind::Unvalidated),
                seconds_left: cached.until - now,
            }));
        }
    }
    if found.answers.is_empty()
        && let Some((links, _)) = &links
    {
        let question = Question::new(name, Rtype::CNAME);
        found.answers.extend(describe(cache, &question, links, now));
    }
    found
}

impl From<&ResolveError> for Failure {
    fn from(error: &ResolveError) -> Self {
        let zone = error.zone.to_string();
        let cause = error.kind.to_string();
        Self {
            zone,
            server: error.server,
            cause,
            extended_error: error.code().0,
        }
    }
}

impl CachedAnswer {
    pub fn summary(&self) -> String {
        let Self {
            name,
            outcome,
            security,
            ..
        } = self;
        let subnet = self
            .subnet
            .as_ref()
            .map(|subnet| format!(", for {subnet}"))
            .unwrap_or_default();
        let standing = match (self.expired, self.cut_expired) {
            (true, _) => ", expired",
            (_, true) => ", below a cut that is past its deadline",
            _ => "",
        };
        let view = self
            .view
            .as_ref()
            .map(|view| format!(", in view {view}"))
            .unwrap_or_default();
        let rtype = self.rtype.as_deref().unwrap_or("and all below");
        format!("{name} {rtype}: {outcome}, {security}{subnet}{standing}{view}")
    }
}

impl Display for CachedAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "; {}", self.summary())?;
        self.records
            .iter()
            .try_for_each(|record| write!(f, "\n{record}"))
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let server = self
            .server
            .map(|server| format!(", server {server}"))
            .unwrap_or_default();
        write!(f, "zone {}{server}: {}", self.zone, self.cause)
    }
}

impl Display for CachedFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            rtype,
            failure,
            seconds_left,
            ..
        } = self;
        let with_cd = if self.checking_disabled {
            " with CD"
        } else {
            ""
        };
        write!(
            f,
            "{name} {rtype}{with_cd}: SERVFAIL, a failure that is cached for {seconds_left} s more: {failure}"
        )
    }
}

impl Display for Lookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.answers.is_empty() && self.failures.is_empty() {
            writeln!(f, "; nothing is cached for {}", self.name)?;
        }
        for answer in self.answers.iter() {
            writeln!(f, "{answer}")?;
        }
        self.failures
            .iter()
            .try_for_each(|failure| writeln!(f, "; {failure}"))
    }
}
