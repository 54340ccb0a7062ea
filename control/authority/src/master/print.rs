//! Records in presentation format.

use data_encoding::HEXLOWER;
use domain::base::ParsedName;
use domain::base::iana;
use domain::base::rdata::ParseRecordData;
use domain::base::zonefile_fmt::{DisplayKind, ZonefileFmt};
use domain::dep::octseq::Parser;
use domain::rdata::ZoneRecordData;
use zonecut_wire::{RRset, Rtype};

/// One for each record, without the signatures.
pub fn lines(rrset: &RRset) -> impl Iterator<Item = String> {
    rrset
        .data
        .iter()
        .map(|data| format!("{} {} IN {} {}", rrset.name, rrset.ttl, rrset.rtype, data_text(rrset.rtype, data)))
}

fn data_text(rtype: Rtype, data: &[u8]) -> String {
    let standard = if matches!(rtype, Rtype::IDELEG | Rtype::NS2 | Rtype::NS2T) { Rtype::SVCB } else { rtype };
    let parsed = ZoneRecordData::<&[u8], ParsedName<&[u8]>>::parse_rdata(
        iana::Rtype::from_int(standard.0),
        &mut Parser::from_ref(data),
    );
    let text = parsed.ok().flatten().map(|parsed| parsed.display_zonefile(DisplayKind::Simple).to_string());
    // A stranger's bytes must not reach a terminal as they are.
    let is_printable = |text: &String| text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    text.filter(is_printable).unwrap_or_else(|| format!(r"\# {} {}", data.len(), HEXLOWER.encode(data)))
}
