//! Answers: the parsed value, its wire form, and the cache that hits are served from.

pub(crate) mod cache;
mod dname_owners;
pub(crate) mod ecs_scope;
mod type_set;
pub(crate) mod usable;
pub(crate) mod value;
pub(crate) mod wire;
