//! A query that has to wait for the resolver, and its reply once that is done.

use smallvec::SmallVec;
use zonecut_cache::{Answer, Packed};
use zonecut_dnssec::Security;
use zonecut_resolver::Failure;
use zonecut_wire::{Ede, Edns, Flags, Name, Query, Question, RRset, Rcode};

use crate::{Content, Limit, write_reply};

/// Queries with the same subject share one resolution.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subject {
    pub question: Question,
    pub checking_disabled: bool,
}

/// What a reply needs of its query.
pub struct Asker {
    id: u16,
    flags: Flags,
    question: SmallVec<[u8; 48]>,
    edns: Option<Edns>,
}

pub struct Miss {
    pub subject: Subject,
    /// `None` for a prefetch.
    pub asker: Option<Asker>,
}

impl Miss {
    pub(crate) fn new(query: &Query<'_>, is_prefetch: bool) -> Option<Self> {
        let question = Question { name: Name::from_wire(query.name())?, rtype: query.rtype() };
        let asker = || Asker {
            id: query.id,
            flags: query.flags,
            question: SmallVec::from_slice(query.question),
            edns: query.edns,
        };
        let subject = Subject { question, checking_disabled: query.flags.has(Flags::CD) && !is_prefetch };
        Some(Self { subject, asker: (!is_prefetch).then(asker) })
    }
}

/// The outcome of a resolution, ready to be copied for each asker.
pub enum Resolved {
    Answer { packed: Packed, rcode: Rcode, security: Security, is_stale: bool },
    Failure(Ede, String),
}

impl Resolved {
    pub fn new(question: &Question, outcome: Result<Answer, Box<Failure>>) -> Self {
        match outcome {
            Ok(answer) => {
                let Answer { rcode, security, is_stale, .. } = answer;
                Self::Answer { packed: Packed::new(question, &answer), rcode, security, is_stale }
            }
            Err(failure) => Self::Failure(failure.code(), failure.to_string()),
        }
    }

    pub fn overloaded() -> Self {
        Self::Failure(Ede::OTHER, "too many queries are open".into())
    }

    /// The answer section, if there is one.
    pub fn records(&self, question: &Question) -> Vec<RRset> {
        let Self::Answer { packed, .. } = self else { return Vec::new() };
        packed.view().unpack(question, 0).unwrap_or_default().0
    }

    fn content(&self) -> Content<'_> {
        match self {
            Self::Answer { packed, rcode, security, is_stale } => {
                let fresh = Content::answer(*rcode, *security, packed.view(), 0);
                let code = if *rcode == Rcode::NXDOMAIN { Ede::STALE_NXDOMAIN_ANSWER } else { Ede::STALE_ANSWER };
                // Its signatures may have expired, or the chain above it may have changed.
                let stale =
                    Content { is_secure: false, explanation: Some((code, "the servers do not answer")), ..fresh };
                if *is_stale { stale } else { fresh }
            }
            Self::Failure(code, text) => Content::error(Rcode::SERVFAIL, Some((*code, text))),
        }
    }
}

impl Asker {
    pub fn write_reply(&self, resolved: &Resolved, limit: Limit, out: &mut [u8]) -> usize {
        let query = Query { id: self.id, flags: self.flags, question: &self.question, edns: self.edns };
        write_reply(&query, &resolved.content(), limit, out)
    }
}
