//! Applies one transaction: first all that names the old state, then all that names the new.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::names::Id;
use super::{Attributes, Fold, Inode, Key, TOP_LEVEL, Target};
use crate::{Event, Kind, Name};

/// A name that is to appear, with the node that it takes over if it comes of a rename.
struct Arrival<'a> {
    event: &'a Event,
    path: Name,
    moved: Option<Id>,
}

fn key(event: &Event) -> Result<Key> {
    let subvolume = event["subvolume"].as_u64().unwrap_or(TOP_LEVEL);
    Ok((subvolume, event.number("inode")?))
}

fn blame<T>(event: &Event, result: Result<T>) -> Result<T> {
    result.with_context(|| format!("at {event:?}"))
}

impl Fold {
    pub(super) fn apply_transaction(&mut self, events: &[Event]) -> Result<()> {
        let arrivals = self.depart(events)?;
        self.arrive(arrivals)?;

        let mut changed = HashSet::new();
        let mut present = Vec::new();
        for event in events {
            if matches!(
                event.name(),
                "file.delete" | "file.unlink" | "subvolume.delete"
            ) {
                continue;
            }
            let path = Name::splittable(event, "path")?;
            if self.in_snapshot(&path) {
                continue;
            }
            let id = blame(event, self.names.find(&path))?;
            if let Target::Inode(found) = *self.names.value(id) {
                ensure!(found == key(event)?, "{event:?} names inode {found:?}");
                if matches!(event.name(), "file.write" | "file.attr") {
                    ensure!(changed.insert((event.name(), found)), "{event:?} repeats");
                    blame(event, self.change(event, found))?;
                }
                present.push((event, found));
            }
        }
        for (event, key) in present {
            let known = blame(event, self.inode(key))?.attributes;
            let told = blame(event, Attributes::of_event(event))?;
            ensure!(known == told, "the changes give {known:?}, not {event:?}");
        }
        Ok(())
    }

    /// Takes away the names that go or move, and returns those that are to appear.
    fn depart<'a>(&mut self, events: &'a [Event]) -> Result<Vec<Arrival<'a>>> {
        let mut arrivals = Vec::new();
        let mut departures = Vec::new();
        for event in events {
            let old = match event.name() {
                "file.delete" | "file.unlink" | "subvolume.delete" => {
                    Name::splittable(event, "path")?
                }
                "file.rename" => blame(event, event.old_path())?,
                "file.create" | "file.link" | "subvolume.create" => {
                    arrivals.push(Arrival::new(event, None)?);
                    continue;
                }
                "file.write" | "file.attr" => continue,
                _ => bail!("unknown {event:?}"),
            };
            // Every old path is resolved before the first is disturbed.
            if !self.in_snapshot(&old) {
                departures.push((event, blame(event, self.names.place(&old))?));
            }
        }

        let mut gone = Vec::new();
        for (event, place) in departures {
            let id = blame(event, self.names.detach(&place))?;
            match (event.name(), *self.names.value(id)) {
                ("file.rename", _) => arrivals.push(Arrival::new(event, Some(id))?),
                ("subvolume.delete", _) => {}
                (_, Target::Inode(found)) if found == key(event)? => {
                    blame(event, self.inode(found))?.names -= 1;
                    gone.push((event, id, found));
                }
                (_, other) => bail!("{event:?} names {other:?}"),
            }
        }
        self.bury(&gone, &arrivals)?;
        Ok(arrivals)
    }

    /// Forgets the deleted inodes. They must be just those that are left without a name.
    fn bury(&mut self, gone: &[(&Event, Id, Key)], arrivals: &[Arrival]) -> Result<()> {
        for &(event, id, key) in gone {
            ensure!(self.names.is_leaf(id), "{event:?} leaves names below it");
            if event.name() == "file.delete" {
                let inode = self.inodes.remove(&key);
                let inode = inode.with_context(|| format!("{event:?} repeats"))?;
                ensure!(inode.names == 0, "{event:?} leaves the inode a name");
                let (known, told) = (inode.attributes, Attributes::of_event(event)?);
                ensure!(known == told, "the changes give {known:?}, not {event:?}");
            }
        }
        let links = arrivals.iter().filter(|a| a.event.name() == "file.link");
        let linked: HashSet<_> = links.map(|a| key(a.event)).collect::<Result<_>>()?;
        for (event, _, key) in gone {
            let nameless = self.inodes.get(key).is_some_and(|inode| inode.names == 0);
            ensure!(
                !nameless || linked.contains(key),
                "{event:?} takes the last name"
            );
        }
        Ok(())
    }

    fn arrive(&mut self, mut arrivals: Vec<Arrival>) -> Result<()> {
        // A link may sort before the creation of its inode.
        for Arrival { event, .. } in &arrivals {
            if event.name() == "file.create" {
                let inode = Inode {
                    attributes: blame(event, Attributes::of_event(event))?,
                    names: 0,
                };
                let earlier = self.inodes.insert(key(event)?, inode);
                let tracked = earlier.is_some_and(|inode| inode.names > 0);
                ensure!(!tracked, "{event:?} is of an inode that has a name");
            }
        }
        arrivals.sort_by(|a, b| a.path.cmp(&b.path));
        for arrival in &arrivals {
            if !self.in_snapshot(&arrival.path) {
                blame(arrival.event, self.add_name(arrival))?;
            }
        }
        Ok(())
    }

    fn add_name(&mut self, Arrival { event, path, moved }: &Arrival) -> Result<()> {
        let id = match (moved, event.name()) {
            (Some(id), _) => *id,
            (None, "subvolume.create") if event["source"].is_null() => {
                self.names.make(Target::Root)
            }
            (None, "subvolume.create") => self.names.make(Target::Snapshot),
            (None, _) => {
                self.inode(key(event)?)?.names += 1;
                self.names.make(Target::Inode(key(event)?))
            }
        };
        let place = self.names.place(path)?;
        if let Target::Inode(parent) = *self.names.value(place.parent) {
            let kind = self.inode(parent)?.attributes.kind;
            ensure!(kind == Kind::Dir, "the parent is a {kind:?}");
        }
        self.names.attach(place, id)
    }

    /// Applies a `file.write` or `file.attr`, whose old values must be the known ones.
    fn change(&mut self, event: &Event, key: Key) -> Result<()> {
        let known = &mut self.inode(key)?.attributes;
        if event.name() == "file.write" {
            ensure!(known.kind != Kind::Dir, "a directory is never written");
            let old_size = event.number("old_size")?;
            ensure!(old_size == known.size, "the size was {}", known.size);
            known.size = event.number("size")?;
            return Ok(());
        }
        let changes = event["changes"].as_object().context("no changes")?;
        ensure!(!changes.is_empty(), "nothing changes");
        for (field, change) in changes {
            ensure!(change[0] != change[1], "{field} does not change");
            let value = match field.as_str() {
                "mode" => &mut known.mode,
                "uid" => &mut known.uid,
                "gid" => &mut known.gid,
                _ => continue,
            };
            let [old, new] = <[u32; 2]>::deserialize(change)?;
            ensure!(old == *value, "{field} was {value}");
            *value = new;
        }
        Ok(())
    }

    fn inode(&mut self, key: Key) -> Result<&mut Inode> {
        let inode = self.inodes.get_mut(&key);
        inode.with_context(|| format!("inode {key:?} does not exist"))
    }

    fn in_snapshot(&self, path: &Name) -> bool {
        let depth = path.components().count();
        let mut ancestors = self.names.along(path).take(depth.saturating_sub(1));
        ancestors.any(|id| *self.names.value(id) == Target::Snapshot)
    }
}

impl<'a> Arrival<'a> {
    fn new(event: &'a Event, moved: Option<Id>) -> Result<Self> {
        let path = Name::splittable(event, "path")?;
        Ok(Self { event, path, moved })
    }
}
