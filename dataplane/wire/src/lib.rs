//! Reads and writes the DNS wire format: names, borrowed views of messages, RRsets and code points.
#![forbid(unsafe_code)]

pub mod codes;
mod deleg;
mod header;
mod message;
mod name;
mod name_bytes;
pub mod options;
mod query;
pub mod rdata;
mod reader;
mod rrset;
mod section;
mod subnet;
mod svcb;
mod transport;
mod writer;

pub use codes::{Ede, Rcode, Rtype};
pub use deleg::DelegRecord;
pub use header::{Flags, HEADER_LEN, Header};
pub use message::{Edns, Message, Question, is_response_to};
pub use name::{MAX_NAME_LEN, Name, NameError, reverse_name, suffixes, unescape};
pub use query::{BadQuery, Query};
pub use reader::{Reader, RecordView, WireError, records};
pub use rrset::{RRset, RdataList};
pub use subnet::{ClientSubnet, NO_SUBNET, is_routable};
pub use svcb::{SvcParams, Svcb};
pub use transport::Transport;
pub use writer::Writer;
