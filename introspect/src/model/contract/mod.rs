//! What a format must provide.

mod fsync_log;

pub use fsync_log::Effect;
pub(crate) use fsync_log::Replay;
