//! The operator's cache classes, and the built-in ones.

use blksight_introspect::{Class, FileId, Files, Result};

use crate::Globs;

/// The eviction priority of cached blocks, from lowest to highest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Priority {
    /// Never cached.
    Bypass,
    /// Evicted first.
    Low,
    /// Evicted next.
    #[default]
    Normal,
    /// Evicted last.
    High,
}

/// A cache class: the blocks that satisfy all of its conditions. An empty list matches everything.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CacheClass {
    /// The file's owner is one of these.
    pub uid: Vec<u32>,
    /// The file's group is one of these.
    pub gid: Vec<u32>,
    /// One of the file's names matches.
    pub path: Globs,
    /// The block's class is one of these. If empty, conditions on files select only their data.
    pub block: Vec<Class>,
    /// The file has at least this many bytes.
    pub min_size: Option<u64>,
    /// The file has at most this many bytes.
    pub max_size: Option<u64>,
    /// The eviction priority of the blocks.
    pub priority: Priority,
}

impl CacheClass {
    fn has_file_conditions(&self) -> bool {
        !(self.uid.is_empty() && self.gid.is_empty() && self.path.is_empty())
            || self.min_size.or(self.max_size).is_some()
    }
}

/// The cache class that some blocks belong to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// The class's index. The [built-in](Classes::BUILT_IN) classes come before the operator's.
    pub id: u8,
    /// The eviction priority of the blocks.
    pub priority: Priority,
}

impl Label {
    pub(super) const UNKNOWN: Self = Self::new(0, Priority::Normal);

    const fn new(id: u8, priority: Priority) -> Self {
        Self { id, priority }
    }
}

/// One bit for each class whose file conditions a file satisfies.
pub(super) type Matches = u64;

/// Classes in the order that they are tried.
#[derive(Clone, Debug, Default)]
pub struct Classes(Vec<CacheClass>);

impl Classes {
    /// The maximum number of classes.
    pub const MAX: usize = Matches::BITS as usize;

    /// The classes of blocks that match none of the operator's. `unknown` blocks are in no commit.
    pub const BUILT_IN: [&str; 4] = ["unknown", "data", "metadata", "journal"];

    /// `None` if there are too many.
    pub fn new(classes: Vec<CacheClass>) -> Option<Self> {
        (classes.len() <= Self::MAX).then_some(Self(classes))
    }

    pub(super) fn have_file_conditions(&self) -> bool {
        self.0.iter().any(CacheClass::has_file_conditions)
    }

    pub(super) fn globs(&self) -> impl Iterator<Item = &Globs> {
        self.0.iter().map(|class| &class.path)
    }

    pub(super) fn matches(&self, files: &mut Files<'_>, file: FileId) -> Result<Matches> {
        let Some(stat) = files.stat(file)?.filter(|stat| stat.links > 0) else {
            return Ok(0);
        };
        let allows = |ids: &[u32], id| ids.is_empty() || ids.contains(&id);
        let (mut matches, mut paths) = (0, None);
        for (bit, class) in self.0.iter().enumerate() {
            let sizes = class.min_size.unwrap_or(0)..=class.max_size.unwrap_or(u64::MAX);
            let mut is_match = class.has_file_conditions()
                && allows(&class.uid, stat.uid)
                && allows(&class.gid, stat.gid)
                && sizes.contains(&stat.size);
            if is_match && !class.path.is_empty() {
                if paths.is_none() {
                    paths = Some(files.paths(file)?);
                }
                is_match = paths.iter().flatten().any(|path| class.path.matches(path));
            }
            matches |= Matches::from(is_match) << bit;
        }
        Ok(matches)
    }

    pub(super) fn label(&self, block: Class, matches: Matches) -> Label {
        let is_match = |&(bit, class): &(u8, &CacheClass)| match class.has_file_conditions() {
            true if matches >> bit & 1 == 0 => false,
            true if class.block.is_empty() => block == Class::Data,
            _ => class.block.is_empty() || class.block.contains(&block),
        };
        match ((0..).zip(&self.0).find(is_match), block) {
            (Some((bit, class)), _) => Label::new(4 + bit, class.priority),
            (None, Class::Data) => Label::new(1, Priority::Normal),
            (None, Class::Metadata) => Label::new(2, Priority::High),
            (None, Class::Journal) => Label::new(3, Priority::Low),
            (None, _) => Label::UNKNOWN,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_match_wins_and_file_conditions_select_only_data() {
        let class = |uid: &[u32], block: &[Class], priority| CacheClass {
            uid: uid.into(),
            block: block.into(),
            priority,
            ..CacheClass::default()
        };
        let classes = Classes(vec![
            class(&[1], &[], Priority::Bypass),
            class(&[2], &[Class::Metadata], Priority::Normal),
            class(&[], &[Class::Data], Priority::Low),
        ]);
        let id = |block, matches| usize::from(classes.label(block, matches).id);
        let first = Classes::BUILT_IN.len();
        assert_eq!(id(Class::Data, 0b11), first);
        assert_eq!(id(Class::Metadata, 0b11), first + 1);
        assert_eq!(id(Class::Data, 0b10), first + 2);
        assert_eq!(Classes::BUILT_IN[id(Class::Metadata, 0b01)], "metadata");
        assert_eq!(Classes::BUILT_IN[id(Class::Journal, 0)], "journal");
    }
}
