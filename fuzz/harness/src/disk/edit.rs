//! Changes to the structures of a catalogue, with the checksums mended as a guest would.

use blksight_spec::ext4::Jbd2Copy;
use blksight_spec::{Editor, Value, View};

use super::Memory;
use super::catalogue::{Catalogue, Kind};
use crate::input::Choices;
use crate::watch::tell;

/// Bytes that are special in a file name.
const MARKS: &[u8] = b"\0/.\xff\xc3 aA";

/// Sets as much of `value` as the field has room for.
fn set_low_bits(editor: &mut Editor<'_>, name: &str, value: i128) -> bool {
    let masks = [
        -1,
        u64::MAX.into(),
        (1 << 48) - 1,
        u32::MAX.into(),
        0xffff,
        0xff,
        0x7f,
    ];
    masks
        .into_iter()
        .any(|mask| editor.set(name, value & mask).is_ok())
}

impl Catalogue {
    /// Makes one edit, which takes up to seven bytes of `choices`.
    pub(crate) fn edit(&self, disk: &Memory, how: u8, choices: &mut Choices<'_>) {
        let kinds = match how & 3 {
            1.. if !self.fresh_kinds.is_empty() => &self.fresh_kinds,
            _ => &self.kinds,
        };
        let kind = &kinds[choices.index(kinds.len())];
        let chosen = choices.index(usize::MAX);
        let part = kind.parts[chosen % kind.parts.len()];
        let (container, node) = (self.parts[part].container, self.parts[part].node);
        let place = self.containers[container].offset + node.offset() as u64;
        match how >> 2 & 15 {
            0 => {
                let donor = self.parts[kind.parts[choices.index(kind.parts.len())]].node;
                tell(format_args!("{node:?} becomes {donor:?}"));
                disk.write(
                    place,
                    &donor.bytes()[..donor.bytes().len().min(node.bytes().len())],
                );
            }
            1 => {
                let (at, byte) = (choices.index(node.bytes().len()), choices.byte());
                tell(format_args!("byte {at} of {node:?} becomes {byte:#x}"));
                disk.write(place + at as u64, &[byte]);
            }
            2 => {
                self.edit_field(disk, kind, part, chosen, choices);
                return tell(format_args!("  and no checksum is mended"));
            }
            _ => self.edit_field(disk, kind, part, chosen, choices),
        }
        self.mend(disk, container);
    }

    fn edit_field(
        &self,
        disk: &Memory,
        kind: &Kind,
        part: usize,
        chosen: usize,
        choices: &mut Choices<'_>,
    ) {
        let node = self.parts[part].node;
        let value_in = |kind: &Kind, n: usize| {
            let node = self.parts[kind.parts[n % kind.parts.len()]].node;
            node.field(kind.member)?.value().ok()
        };
        // Mostly from its own kind. Another may hold the address of something else.
        let donor = |n: usize| {
            let other = &self.kinds[n / 4 % self.kinds.len()];
            match value_in(if n.is_multiple_of(4) { other } else { kind }, n / 4) {
                Some(Value::Int(value)) => value,
                Some(Value::Ints(all)) => all.nonzero().last().map_or(0, |(_, v)| v.into()),
                _ => 1,
            }
        };
        let set = |element: String, right: i128, wrong: i128| {
            tell(format_args!(
                "{}{element} of {node:?}: {right:#x} becomes {wrong:#x}",
                kind.name
            ));
            self.change(disk, part, kind.member, |editor, name| {
                set_low_bits(editor, &format!("{name}{element}"), wrong)
            });
        };
        let element = chosen / kind.parts.len();
        match value_in(kind, chosen) {
            Some(Value::Int(right)) => set(String::new(), right, choices.wrong(right, donor)),
            Some(Value::Ints(all)) => {
                let used: Vec<_> = (0..all.len()).filter(|i| all.get(*i) != Some(0)).collect();
                let index = match element % 4 {
                    1.. if !used.is_empty() => used[element / 4 % used.len()],
                    _ => element / 4 % all.len().max(1),
                };
                let right = all.get(index).unwrap_or(0).into();
                set(format!("[{index}]"), right, choices.wrong(right, donor));
            }
            Some(Value::Bytes(right) | Value::Text(right)) if !right.is_empty() => {
                let (how, n) = (choices.byte(), choices.index(usize::MAX));
                let (mut wrong, at) = (right.to_vec(), n % right.len());
                match (how % 8, value_in(kind, n)) {
                    (0, Some(Value::Bytes(other) | Value::Text(other))) => {
                        wrong = other[..other.len().min(right.len())].to_vec();
                    }
                    (1, _) => wrong[at..].fill(MARKS[usize::from(how / 8) % MARKS.len()]),
                    (2, _) => wrong[at] = MARKS[usize::from(how / 8) % MARKS.len()],
                    (3, _) => wrong[at] ^= 1 << (how / 8 % 8),
                    // Of a long array, mostly the start is in use.
                    _ => wrong[at % 64] ^= 1 << (how / 8 % 8),
                }
                tell(format_args!(
                    "{} of {node:?} changes in way {how}, at {at}",
                    kind.name
                ));
                self.change(disk, part, kind.member, |editor, name| {
                    editor.set_bytes(name, &wrong).is_ok()
                });
            }
            _ => {}
        }
    }

    /// How many parts have the field `type.member`.
    pub(crate) fn count(&self, field: &str) -> usize {
        self.kind(field).map_or(0, |kind| kind.parts.len())
    }

    fn kind(&self, field: &str) -> Option<&Kind> {
        self.kinds.iter().find(|kind| kind.name == field)
    }

    /// Sets `type.member` in one of the parts that have it.
    pub(crate) fn set(&self, disk: &Memory, field: &str, n: usize, value: i128) {
        let Some(kind) = self.kind(field) else { return };
        let part = kind.parts[n % kind.parts.len()];
        tell(format_args!(
            "{field} of {:?} becomes {value:#x}",
            self.parts[part].node
        ));
        self.change(disk, part, kind.member, |editor, name| {
            set_low_bits(editor, name, value)
        });
        self.mend(disk, self.parts[part].container);
    }

    /// Gives `edit` the part's container, and the name there of one of the part's members.
    pub(super) fn change(
        &self,
        disk: &Memory,
        part: usize,
        member: &str,
        edit: impl FnOnce(&mut Editor<'_>, &str) -> bool,
    ) -> bool {
        let part = &self.parts[part];
        let container = &self.containers[part.container];
        let mut bytes = disk.read(container.offset, container.len);
        let mut editor = container
            .declared
            .edit(&mut bytes, container.place, container.path);
        let is_done = edit(&mut editor, &format!("{}{member}", part.name));
        disk.write(container.offset, &bytes);
        is_done
    }

    /// Mends a container's own checksums, those that others keep of it, and its twins.
    fn mend(&self, disk: &Memory, index: usize) {
        let container = &self.containers[index];
        let (declared, place, path) = (container.declared, container.place, container.path);
        let mut bytes = disk.read(container.offset, container.len);
        // A structure that has lost its very size has no checksum to mend.
        let _ = declared.edit(&mut bytes, place, path).mend();
        for offset in container.twins.iter().chain([&container.offset]) {
            disk.write(*offset, &bytes);
        }
        if let (Some(parent), Ok(node)) = (container.parent, declared.parse(&bytes, place, path)) {
            for (member, sum) in node.checksums_stored_elsewhere() {
                self.change(disk, parent, member, |editor, name| {
                    editor.set(name, sum.into()).is_ok()
                });
                self.mend(disk, self.parts[parent].container);
            }
        }
        let holds_it = |other: &super::Container| {
            other.declared == Jbd2Copy::TYPE && other.bytes().contains(&container.offset)
        };
        let is_logged = !declared.name().starts_with("jbd2");
        if is_logged && let Some(copy) = self.containers.iter().position(holds_it) {
            self.mend(disk, copy);
        }
    }
}
