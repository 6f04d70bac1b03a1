//! What a policy reports about a held request.

pub use blksight_introspect::{Finding, Judgement, Response, Violation};
