//! What can be known of a live volume without waiting for its tracker.

/// How far a volume is understood.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// It has not been scanned yet.
    #[default]
    Attaching,
    /// It is followed from commit to commit.
    Attached,
    /// Its metadata is being changed in place.
    Maintenance,
    /// See [`Notice::Blind`](crate::Notice::Blind).
    Blind,
    /// See [`Notice::Unsupported`](crate::Notice::Unsupported).
    Unsupported,
}

impl Condition {
    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Attaching => "attaching",
            Self::Attached => "attached",
            Self::Maintenance => "maintenance",
            Self::Blind => "blind",
            Self::Unsupported => "unsupported",
        }
    }
}

/// A volume of a live disk.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VolumeStatus {
    /// See [`Volume::name`](crate::Volume::name).
    pub name: String,
    /// Its format, if that is known.
    pub fs: Option<&'static str>,
    /// How far it is understood.
    pub condition: Condition,
    /// Whether every change to it is refused.
    pub refuses_writes: bool,
}
