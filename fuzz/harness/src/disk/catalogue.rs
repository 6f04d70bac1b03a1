//! Every structure and field of a sound disk, found once so that an edit needs no search.
//!
//! A checksum depends on the structures above its own, so those are parsed again here and kept for
//! the life of the process.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::ControlFlow;

use blksight_introspect::{FileSystem, Structure, Volume};
use blksight_spec::btrfs::BtrfsTreeBlock;
use blksight_spec::ext4::Jbd2Copy;
use blksight_spec::f2fs::{F2fsCheckpoint, F2fsSuperBlock};
use blksight_spec::{Node, Path, Place, Pointer, Type, Value, View};

use super::Memory;
use crate::input::to_usize;

/// No base has more containers behind one pointer.
const MAX_RUN: u64 = 1024;

/// A structure that is read in one piece.
pub(crate) struct Container {
    pub(crate) offset: u64,
    /// The format keeps the same bytes there.
    pub(super) twins: Vec<u64>,
    pub(super) len: usize,
    pub(super) declared: &'static Type,
    pub(super) place: Place,
    pub(super) path: Path<'static>,
    /// The part that points to it.
    pub(super) parent: Option<usize>,
}

/// A structure in use within a container, or the container itself.
pub(super) struct Part {
    pub(super) container: usize,
    /// What its fields' names begin with, such as `items[3].`.
    pub(super) name: String,
    pub(super) node: &'static Node<'static>,
}

/// One member of one type, and the parts that have it.
pub(super) struct Kind {
    pub(super) name: String,
    pub(super) member: &'static str,
    pub(super) parts: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct Catalogue {
    pub(crate) containers: Vec<Container>,
    pub(super) parts: Vec<Part>,
    pub(super) kinds: Vec<Kind>,
    /// The same, of only the containers that the last commit wrote.
    pub(super) fresh_kinds: Vec<Kind>,
}

/// By the type and place of a container, the part that points to it.
type Leads = HashMap<(&'static str, u64, u64), (usize, Pointer)>;

fn keep<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

impl Container {
    /// One that refers to no other.
    pub(crate) fn alone(offset: u64, len: usize, declared: &'static Type, place: Place) -> Self {
        Self {
            offset,
            twins: Vec::new(),
            len,
            declared,
            place,
            path: Path::ROOT,
            parent: None,
        }
    }

    pub(crate) fn bytes(&self) -> std::ops::Range<u64> {
        self.offset..self.offset + self.len as u64
    }
}

impl Catalogue {
    pub(crate) fn of_containers(disk: &Memory, all: impl IntoIterator<Item = Container>) -> Self {
        let mut catalogue = Self::default();
        for container in all {
            catalogue.add(disk, container, &|_| true);
        }
        catalogue.kinds = catalogue.sort(disk, &|_| true);
        catalogue
    }

    pub(crate) fn of_volume(
        disk: &Memory,
        volume: &Volume,
        is_fresh: &dyn Fn(u64) -> bool,
    ) -> Self {
        let (mut catalogue, mut leads) = (Self::default(), Leads::new());
        let fs = FileSystem::open(disk, volume).expect("the base is sound");
        let walked = fs.structures(|structure| {
            catalogue.visit(disk, structure.expect("the base is sound"), &mut leads);
            ControlFlow::<()>::Continue(())
        });
        let _ = walked.expect("the base is sound");
        catalogue.kinds = catalogue.sort(disk, &|_| true);
        catalogue.fresh_kinds = catalogue.sort(disk, is_fresh);
        catalogue
    }

    fn visit(&mut self, disk: &Memory, structure: &Structure<'_>, leads: &mut Leads) {
        let (node, offset) = (structure.node(), structure.offset().expect("it was read").0);
        let place = node.place();
        let mut container = Container::alone(offset, node.bytes().len(), node.ty(), place);
        let mut keys = node
            .ty()
            .lineage()
            .map(|ty| (ty.name(), place.id, place.index));
        match keys.find_map(|key| leads.get(&key)) {
            Some((parent, pointer)) => container = self.led_to(*parent, pointer, offset, place),
            None => assert!(self.containers.is_empty(), "nothing points to {node:?}"),
        }
        let doubled = [
            BtrfsTreeBlock::TYPE,
            F2fsCheckpoint::TYPE,
            F2fsSuperBlock::TYPE,
        ];
        if doubled.iter().any(|ty| node.ty().is_a(ty)) {
            let (within, bytes) = (offset % 4096, node.bytes());
            let alike = disk.pages().filter(|(start, page)| {
                start + within != offset && page[to_usize(within)..].starts_with(&bytes[..64])
            });
            let starts = alike.map(|(start, _)| start + within);
            container.twins = starts
                .filter(|at| disk.read(*at, bytes.len()) == bytes)
                .collect();
        }

        let mut in_use = HashSet::new();
        let listed = structure.parts(&mut |name, _| {
            in_use.insert(name.to_owned());
            ControlFlow::<()>::Continue(())
        });
        let _ = listed.expect("the base is sound");
        let first = self.parts.len();
        self.add(disk, container, &|name| in_use.contains(name));
        for part in first..self.parts.len() {
            for pointer in self.parts[part].node.pointers() {
                // The journal's checksum over a block is mended like any that a parent stores.
                if pointer.target == Jbd2Copy::TYPE {
                    let copy = pointer.container(0).place;
                    let at = offset + copy.id.saturating_sub(place.id) * pointer.size;
                    self.containers.push(self.led_to(part, &pointer, at, copy));
                }
                for n in 0..pointer.count.min(MAX_RUN) {
                    let Place { id, index } = pointer.container(n).place;
                    leads.insert((pointer.target.name(), id, index), (part, pointer));
                }
            }
        }
    }

    fn led_to(&self, parent: usize, pointer: &Pointer, offset: u64, place: Place) -> Container {
        Container {
            path: self.parts[parent].node.path(),
            parent: Some(parent),
            ..Container::alone(offset, to_usize(pointer.size), pointer.target, place)
        }
    }

    fn add(&mut self, disk: &Memory, container: Container, is_in_use: &dyn Fn(&str) -> bool) {
        let bytes = disk.read(container.offset, container.len).leak();
        let node = container
            .declared
            .parse(bytes, container.place, container.path);
        self.containers.push(container);
        self.add_part(String::new(), node.expect("the base is sound"), is_in_use);
    }

    fn add_part(&mut self, name: String, node: Node<'static>, is_in_use: &dyn Fn(&str) -> bool) {
        if !is_in_use(&name) {
            return;
        }
        let (node, container) = (keep(node), self.containers.len() - 1);
        self.parts.push(Part {
            container,
            name: name.clone(),
            node,
        });
        for field in node.fields().filter(|field| !field.is_derived()) {
            let member = field.name();
            match field.value() {
                Ok(Value::Object(inner)) => {
                    self.add_part(format!("{name}{member}."), inner, is_in_use);
                }
                Ok(Value::Objects(all)) => {
                    for (i, inner) in all.flatten().enumerate() {
                        self.add_part(format!("{name}{member}[{i}]."), inner, is_in_use);
                    }
                }
                _ => {}
            }
        }
    }

    /// Inputs choose a kind first, or nearly all would edit whatever there is most of.
    fn sort(&self, disk: &Memory, wants: &dyn Fn(u64) -> bool) -> Vec<Kind> {
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        let is_wanted: Vec<_> = self.containers.iter().map(|c| wants(c.offset)).collect();
        let parts = self.parts.iter().enumerate();
        for (index, part) in parts.filter(|(_, part)| is_wanted[part.container]) {
            for field in part.node.fields() {
                if !matches!(field.value(), Ok(Value::Object(_) | Value::Objects(_))) {
                    let key = (part.node.ty().name(), field.name(), field.is_derived());
                    kinds.entry(key).or_default().push(index);
                }
            }
        }
        // Of the derived members, those that join two halves can be set.
        let scratch = disk.copy();
        kinds.retain(|(_, member, is_derived), parts| {
            !is_derived
                || self.change(&scratch, parts[0], member, |editor, name| {
                    editor.set(name, 0).is_ok()
                })
        });
        let kinds = kinds.into_iter().map(|((ty, member, _), parts)| Kind {
            name: format!("{ty}.{member}"),
            member,
            parts,
        });
        kinds.collect()
    }
}
