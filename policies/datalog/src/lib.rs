//! A small Datalog engine for rules that are loaded at run time.
//!
//! A host declares its relations in a [`Schema`], loads a [`Program`] once, and evaluates it
//! repeatedly against a [`Host`] that supplies the rows. `docs/extend.md` describes the language.

mod error;
mod eval;
mod host;
mod ir;
mod load;
mod program;
mod results;
mod schema;
mod syntax;
mod texts;

pub use error::{Cause, EvalError, LoadError};
pub use eval::{Limits, Scratch};
pub use host::{Host, Rows};
pub use program::{Program, Source};
pub use results::{Finding, Origin, Results};
pub use schema::{OpaqueId, RelationId, Schema, Type, Value};
