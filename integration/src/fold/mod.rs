//! A model of a file system that is built from the event stream alone.
//!
//! This follows the published interface and nothing else. In particular it assumes no order among
//! the events of one transaction.

mod names;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::{Entry, Event, Kind, Listing, listing};
use names::Names;

/// The id of Btrfs's top-level subvolume, which is also used where there are no subvolumes.
const TOP_LEVEL: u64 = 5;

/// A subvolume and an inode number.
type Key = (u64, u64);

/// The file that a name refers to.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Target {
    Inode(Key),
    /// The root, or a new subvolume's. No event introduces its attributes.
    Root,
    /// No event lists its contents.
    Snapshot,
}

/// The attributes that events keep up to date.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
struct Attributes {
    inode: u64,
    kind: Kind,
    mode: u32,
    uid: u32,
    gid: u32,
    size: u64,
}

impl Attributes {
    fn of_event(event: &Event) -> Result<Self> {
        Ok(Self::deserialize(&**event)?.without_directory_size())
    }

    fn of_entry(entry: &Entry) -> Self {
        let attributes = Self {
            inode: entry.inode,
            kind: entry.kind,
            mode: entry.mode,
            uid: entry.uid,
            gid: entry.gid,
            size: entry.size,
        };
        attributes.without_directory_size()
    }

    /// A directory changes size without an event.
    fn without_directory_size(self) -> Self {
        match self.kind {
            Kind::Dir => Self { size: 0, ..self },
            _ => self,
        }
    }
}

struct Inode {
    attributes: Attributes,
    names: usize,
}

/// The names of one volume, kept current by its events.
pub struct Fold {
    names: Names<Target>,
    inodes: HashMap<Key, Inode>,
}

impl Fold {
    /// Starts from the names at attach.
    pub fn new(at_attach: &Listing) -> Result<Self> {
        let mut names = Names::new(Target::Root);
        let mut inodes = HashMap::new();
        for (name, entry) in &at_attach.entries {
            let subvolume = at_attach.subvolumes.get(name).unwrap_or(&TOP_LEVEL);
            let key = (*subvolume, entry.inode);
            let inode = inodes.entry(key).or_insert(Inode {
                attributes: Attributes::of_entry(entry),
                names: 0,
            });
            inode.names += 1;
            let id = names.make(Target::Inode(key));
            names.attach(names.place(name)?, id)?;
        }
        Ok(Self { names, inodes })
    }

    /// Applies whole transactions, and fails at the first event that contradicts what went before.
    pub fn apply(&mut self, events: &[Event]) -> Result<()> {
        let txn = |event: &Event| {
            let number = event["txn"].as_u64();
            number.filter(|_| event.changes_names_or_files())
        };
        let mut seen = HashSet::new();
        for group in events.chunk_by(|a, b| txn(a) == txn(b)) {
            let Some(number) = txn(&group[0]) else {
                // Numbers start over in a new file system or journal, and recovery may reuse one.
                let starts_over = |e: &Event| matches!(e.name(), "fs.attach" | "fs.maintenance");
                if group.iter().any(starts_over) {
                    seen.clear();
                }
                continue;
            };
            ensure!(
                seen.insert(number),
                "the events of transaction {number} do not stand together: {:?}",
                group[0]
            );
            self.apply_transaction(group)
                .with_context(|| format!("in transaction {number}"))?;
        }
        Ok(())
    }

    /// Fails unless the names are the guest's, with the same inode, type, mode, owner and size.
    pub fn check_against(&self, guest: &Listing) -> Result<()> {
        let attributes =
            |(name, entry): (&crate::Name, _)| (name.clone(), Attributes::of_entry(entry));
        let mut expected: BTreeMap<_, _> = guest.entries.iter().map(attributes).collect();
        let mut folded = BTreeMap::new();
        for (name, target) in self.names.all() {
            if *target == Target::Snapshot {
                expected.retain(|other, _| !other.is_below(&name));
            }
            let attributes = match target {
                Target::Inode(key) => self.inodes.get(key).map(|inode| &inode.attributes),
                Target::Root | Target::Snapshot => expected.get(&name),
            };
            let attributes = attributes.with_context(|| format!("{name:?} is left over"))?;
            folded.insert(name, *attributes);
        }
        listing::compare("the events", &folded, &expected)
    }
}
