//! Serialisation: changing structures in place, or building them in a zeroed buffer.

use std::marker::PhantomData;

use smallvec::SmallVec;

use crate::check::Patch;
use crate::field::Slot;
use crate::int::Int;
use crate::operators::low_bits;
use crate::table::{Kind, Member};
use crate::{Cause, Field, Node, Path, Place, Result, Type, Value, View};

/// Writes the members of one structure. `T` is its view, which gives it typed setters.
///
/// Each setter writes at once, so set a length or a condition before the members that depend on it.
/// [`finish`](Self::finish) updates the checksums and checks the result.
pub struct Editor<'a, T = ()> {
    ty: &'static Type,
    bytes: &'a mut [u8],
    place: Place,
    path: Path<'a>,
    view: PhantomData<T>,
}

impl Type {
    /// Returns an editor for the structure of this type in `bytes`.
    pub fn edit<'a>(
        &'static self,
        bytes: &'a mut [u8],
        place: Place,
        path: Path<'a>,
    ) -> Editor<'a> {
        Editor::new(self, bytes, place, path)
    }
}

impl<'a, T> Editor<'a, T> {
    pub(crate) fn new(
        ty: &'static Type,
        bytes: &'a mut [u8],
        place: Place,
        path: Path<'a>,
    ) -> Self {
        Self {
            ty,
            bytes,
            place,
            path,
            view: PhantomData,
        }
    }

    /// Sets an integer by name, at any depth: `size`, `header.level` or `items[3].key.offset`.
    pub fn set(&mut self, field: &str, value: i128) -> Result<&mut Self> {
        self.patch(|node| {
            descend(node, field, &|field, index| match index {
                None => int_patches(field, value),
                Some(index) => element_patches(field, index, &[value]),
            })
        })
    }

    /// Sets a byte array by name, at any depth. A shorter value is padded with zeros.
    pub fn set_bytes(&mut self, field: &str, value: &[u8]) -> Result<&mut Self> {
        self.patch(|node| descend(node, field, &|field, _| byte_patches(field, value)))
    }

    /// Recomputes every checksum in the structure, the inner ones first. Parts that cannot be read
    /// are left as they are.
    pub fn mend(&mut self) -> Result<&mut Self> {
        // One checksum may cover another. Each round fixes at least one more level of nesting.
        const ROUNDS: usize = 8;
        for _ in 0..ROUNDS {
            let mut patches = Vec::new();
            self.node()?.visit_readable(&mut |node| {
                let corrections = node.checksums().flat_map(|sum| node.checksum_patches(sum));
                patches.extend(corrections.flatten());
            });
            if patches.is_empty() {
                break;
            }
            self.apply(patches);
        }
        Ok(self)
    }

    /// Recomputes the structure's own checksums, but not those of the structures inside it.
    pub fn seal(&mut self) -> Result<&mut Self> {
        let node = self.node()?;
        let corrections = node.checksums().map(|sum| node.checksum_patches(sum));
        self.apply(corrections.collect::<Result<Vec<_>>>()?.concat());
        Ok(self)
    }

    /// Recomputes every checksum, and then runs [`Node::check`] on the result.
    pub fn finish(&mut self) -> Result<()> {
        self.mend()?;
        self.node()?.check()
    }

    pub(crate) fn put_int(&mut self, member: &'static Member, value: i128) -> Result<&mut Self> {
        self.patch(|owner| int_patches(Field { owner, member }, value))
    }

    pub(crate) fn put_bytes(&mut self, member: &'static Member, value: &[u8]) -> Result<&mut Self> {
        self.patch(|owner| byte_patches(Field { owner, member }, value))
    }

    pub(crate) fn put_ints(
        &mut self,
        member: &'static Member,
        values: &[u64],
    ) -> Result<&mut Self> {
        let values: Vec<_> = values.iter().copied().map(i128::from).collect();
        self.patch(|owner| element_patches(Field { owner, member }, 0, &values))
    }

    pub(crate) fn part<'p, P: View<'p>>(&'p mut self, offset: usize, size: usize) -> Editor<'p, P> {
        let bytes = self.bytes.get_mut(offset..offset + size);
        Editor::new(P::TYPE, bytes.unwrap_or_default(), self.place, self.path)
    }

    fn node(&self) -> Result<Node<'_>> {
        self.ty.parse(self.bytes, self.place, self.path)
    }

    fn patch(
        &mut self,
        make_patches: impl FnOnce(&Node<'_>) -> Result<Vec<Patch>>,
    ) -> Result<&mut Self> {
        let unresolved = Node::unresolved(self.ty, self.bytes, self.place, self.path);
        unresolved.require_path()?;
        // The size or variant of a partly built structure may not be valid yet.
        let resolved = unresolved.resolve().ok();
        let resolved = resolved.filter(|node| !node.bytes().is_empty());
        let patches = make_patches(&resolved.unwrap_or(unresolved))?;
        self.apply(patches);
        Ok(self)
    }

    fn apply(&mut self, patches: Vec<Patch>) {
        for (offset, bytes) in patches {
            self.bytes[offset..offset + bytes.len()].copy_from_slice(&bytes);
        }
    }
}

type MakePatches<'p> = &'p dyn Fn(Field<'_>, Option<usize>) -> Result<Vec<Patch>>;

/// Finds the field at the path `name`, and passes it and its index, if any, to `make_patches`.
fn descend(node: &Node<'_>, name: &str, make_patches: MakePatches<'_>) -> Result<Vec<Patch>> {
    let missing = || node.error(Cause::NoSuchField(name.into()));
    let (step, rest) = name.split_once('.').unzip();
    let step = step.unwrap_or(name);
    let (member, index) = match step.strip_suffix(']').and_then(|step| step.split_once('[')) {
        Some((member, index)) => (member, Some(index.parse().map_err(|_| missing())?)),
        None => (step, None),
    };
    let field = node.field(member).ok_or_else(missing)?;
    let Some(rest) = rest else {
        return make_patches(field, index);
    };
    match (field.value()?, index) {
        (Value::Object(inner), None) => descend(&inner, rest, make_patches),
        (Value::Objects(mut all), Some(index)) => {
            descend(&all.nth(index).ok_or_else(missing)??, rest, make_patches)
        }
        _ => Err(missing()),
    }
}

fn encoded(offset: usize, int: Int, value: u64) -> Patch {
    let mut bytes = SmallVec::from_elem(0, int.width);
    int.write(&mut bytes, value);
    (offset, bytes)
}

fn int_patches(Field { owner, member }: Field<'_>, value: i128) -> Result<Vec<Patch>> {
    if !matches!(member.kind, Kind::Int { .. } | Kind::Split { .. }) {
        return Err(owner.error(Cause::NoSuchField(member.name.into())));
    }
    // An absent member reads as zero, so zero is the one value that it can be given.
    let slots = owner.slots(member);
    let fits = |top: &Slot| top.int.can_represent(value >> top.shift);
    if !slots.last().map_or(value == 0, fits) {
        return Err(owner.error(Cause::DoesNotFit(member.name)));
    }
    let patches = slots.iter().map(|slot| {
        let offset = owner.offset() + slot.offset;
        encoded(offset, slot.int, low_bits(value) >> slot.shift)
    });
    Ok(patches.collect())
}

fn element_patches(
    Field { owner, member }: Field<'_>,
    first: usize,
    values: &[i128],
) -> Result<Vec<Patch>> {
    let (start, array) = owner.locate_ints(member)?;
    let int = array.int;
    if first.saturating_add(values.len()) > array.len()
        || !values.iter().all(|value| int.can_represent(*value))
    {
        return Err(owner.error(Cause::DoesNotFit(member.name)));
    }
    let patches = (first..)
        .zip(values)
        .map(|(i, value)| encoded(start + i * int.width, int, low_bits(*value)));
    Ok(patches.collect())
}

fn byte_patches(Field { owner, member }: Field<'_>, value: &[u8]) -> Result<Vec<Patch>> {
    let (start, array) = owner.locate_ints(member)?;
    if value.len() > array.bytes().len() {
        return Err(owner.error(Cause::DoesNotFit(member.name)));
    }
    let mut bytes = SmallVec::from_slice(value);
    bytes.resize(array.bytes().len(), 0);
    Ok(vec![(start, bytes)])
}
