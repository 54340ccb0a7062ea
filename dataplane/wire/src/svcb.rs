use std::net::IpAddr;

use crate::codes::svc_key;
use crate::{Name, Reader, rdata};

/// The data of an SVCB record (RFC 9460), or of a type with the same format, such as IDELEG.
#[derive(Clone, Debug)]
pub struct Svcb<'a> {
    pub priority: u16,
    pub target: Name,
    params: &'a [u8],
}

impl<'a> Svcb<'a> {
    /// `None` if the record is malformed by section 2.2. An alias's parameters are ignored.
    pub fn parse(rdata: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(rdata, 0);
        let (priority, target) = (reader.u16().ok()?, reader.plain_name().ok()?);
        if priority == 0 {
            return Some(Self { priority, target, params: &[] });
        }
        let params = reader.rest();
        let mut previous = None;
        while !reader.rest().is_empty() {
            let (key, value) = reader.keyed_bytes().ok()?;
            if previous.replace(key) >= Some(key) || !is_well_formed(key, value) {
                return None;
            }
        }
        Some(Self { priority, target, params })
    }

    pub fn is_alias(&self) -> bool {
        self.priority == 0
    }

    pub fn param(&self, wanted: u16) -> Option<&'a [u8]> {
        let mut reader = Reader::new(self.params, 0);
        std::iter::from_fn(|| reader.keyed_bytes().ok()).find(|(key, _)| *key == wanted).map(|(_, value)| value)
    }

    pub fn mandatory_keys(&self) -> impl Iterator<Item = u16> + 'a {
        self.param(svc_key::MANDATORY).unwrap_or_default().as_chunks().0.iter().copied().map(u16::from_be_bytes)
    }

    pub fn port(&self) -> Option<u16> {
        self.param(svc_key::PORT)?.try_into().ok().map(u16::from_be_bytes)
    }

    pub fn hints(&self) -> impl Iterator<Item = IpAddr> + 'a {
        let v4 = self.param(svc_key::IPV4_HINT).unwrap_or_default().chunks(4);
        let v6 = self.param(svc_key::IPV6_HINT).unwrap_or_default().chunks(16);
        v4.chain(v6).filter_map(rdata::address)
    }
}

fn is_well_formed(key: u16, value: &[u8]) -> bool {
    let is_list_of = |size: usize| !value.is_empty() && value.len().is_multiple_of(size);
    match key {
        svc_key::MANDATORY => is_list_of(2),
        svc_key::NO_DEFAULT_ALPN => value.is_empty(),
        svc_key::PORT => value.len() == 2,
        svc_key::IPV4_HINT => is_list_of(4),
        svc_key::IPV6_HINT => is_list_of(16),
        _ => true,
    }
}
