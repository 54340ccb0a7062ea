//! DNSSEC as pure functions: signatures, the links of a chain of trust, denial proofs and trust anchors.
//! The caller brings the records and the time, and decides how much work it will pay for.
#![forbid(unsafe_code)]

mod anchors;
mod crypto;
mod denial;
mod keys;
mod memo;
mod nsec;
mod nsec3;
pub mod records;
mod rollover;
mod seal;
mod verdict;

pub use anchors::{Anchors, Trust};
pub use denial::{Absence, Denial, Proofs};
pub use keys::{Check, EntryPoints, KeySet, Verified, signed_data};
pub use memo::Memo;
pub use nsec3::{MAX_NSEC3_ITERATIONS, Nsec3Params};
pub use rollover::{KeyState, TrackedKey, TrustPoint};
pub use seal::{Seal, Voucher};
pub use verdict::{Bogus, Secure, Security, Weakness};
