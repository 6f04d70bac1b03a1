//! The difference between two versions of a structure, for any type.

use crate::table::{Kind, Member};
use crate::{Field, Node, Result, Value};

/// One integer or byte array that differs. A side is `None` if the field does not exist there.
#[non_exhaustive]
pub struct Change<'a> {
    /// The field's name as [`Editor::set`](crate::Editor::set) takes it: `items[3].key.offset`.
    pub field: &'a str,
    /// The old value: a [`Value::Int`], [`Value::Bytes`] or [`Value::Text`].
    pub old: Option<Value<'a>>,
    /// The new value, of the same kind.
    pub new: Option<Value<'a>>,
}

/// Reports every field that differs, at any depth. Elements of vectors are paired by position.
/// In a new or deleted array of integers, zeros are left out.
pub fn diff(
    old: Option<&Node<'_>>,
    new: Option<&Node<'_>>,
    report: &mut dyn FnMut(Change<'_>),
) -> Result<()> {
    let name = String::new();
    Differ { name, report }.nodes(old, new)
}

/// Like [`diff`], but compares only the members declared in C and the `SPLIT` ones, so the cost
/// does not grow with the structure's variable-length vectors.
pub fn diff_fixed(
    old: &Node<'_>,
    new: &Node<'_>,
    report: &mut dyn FnMut(Change<'_>),
) -> Result<()> {
    let name = String::new();
    let mut differ = Differ { name, report };
    let common_types = old.ty().lineage().filter(|ty| new.ty().is_a(ty));
    for member in common_types.flat_map(|ty| ty.members) {
        let differs = match (member.fixed, &member.kind) {
            (Some((offset, size)), _) => old.range(offset, size) != new.range(offset, size),
            (None, Kind::Split { .. }) => old.raw_int(member) != new.raw_int(member),
            (None, _) => false,
        };
        if differs {
            let (old, new) = (read(Some(old), member)?, read(Some(new), member)?);
            differ.with_suffix(&[member.name], |this| this.values(old, new))?;
        }
    }
    Ok(())
}

struct Differ<'r> {
    name: String,
    report: &'r mut dyn FnMut(Change<'_>),
}

impl Differ<'_> {
    fn nodes(&mut self, old: Option<&Node<'_>>, new: Option<&Node<'_>>) -> Result<()> {
        let types =
            |node: Option<&Node<'_>>| node.map(Node::ty).into_iter().flat_map(|ty| ty.lineage());
        let only_new = types(new).filter(|ty| !old.is_some_and(|old| old.ty().is_a(ty)));
        for ty in types(old).chain(only_new) {
            let old = old.filter(|node| node.ty().is_a(ty));
            let new = new.filter(|node| node.ty().is_a(ty));
            for member in ty.members {
                if let (Some(old), Some(new), Some((offset, size)), Kind::Int { .. }) =
                    (old, new, member.fixed, &member.kind)
                    && old.has(member) == new.has(member)
                    && old.range(offset, size) == new.range(offset, size)
                {
                    continue;
                }
                let (old, new) = (read(old, member)?, read(new, member)?);
                let dot = if self.name.is_empty() { "" } else { "." };
                self.with_suffix(&[dot, member.name], |this| this.values(old, new))?;
            }
        }
        Ok(())
    }

    fn with_suffix(
        &mut self,
        suffix: &[&str],
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let length = self.name.len();
        self.name.extend(suffix.iter().copied());
        let result = work(self);
        self.name.truncate(length);
        result
    }

    /// Compares two values of the same member, which are therefore of the same kind.
    fn values(&mut self, old: Option<Value<'_>>, new: Option<Value<'_>>) -> Result<()> {
        match (&old, &new) {
            (None, None) => {}
            (Some(Value::Int(a)), Some(Value::Int(b))) if a == b => {}
            (Some(Value::Bytes(a) | Value::Text(a)), Some(Value::Bytes(b) | Value::Text(b)))
                if a == b => {}
            (Some(Value::Ints(a)), Some(Value::Ints(b))) if a == b => {}
            (Some(Value::Object(_)), _) | (_, Some(Value::Object(_))) => {
                self.nodes(object(old.as_ref()), object(new.as_ref()))?;
            }
            (Some(Value::Objects(_) | Value::Ints(_)), _)
            | (_, Some(Value::Objects(_) | Value::Ints(_))) => {
                let (mut old, mut new) = (old, new);
                for i in 0.. {
                    match (element(&mut old, i)?, element(&mut new, i)?) {
                        (None, None) => break,
                        (None, Some(Value::Int(0))) | (Some(Value::Int(0)), None) => {}
                        (Some(Value::Int(a)), Some(Value::Int(b))) if a == b => {}
                        (a, b) => {
                            self.with_suffix(&[&format!("[{i}]")], |this| this.values(a, b))?
                        }
                    }
                }
            }
            _ => (self.report)(Change {
                field: &self.name,
                old,
                new,
            }),
        }
        Ok(())
    }
}

fn read<'a>(node: Option<&'a Node<'a>>, member: &'static Member) -> Result<Option<Value<'a>>> {
    let owner = node.filter(|node| node.has(member));
    let field = owner.map(|owner| Field { owner, member });
    field.map(|field| field.value()).transpose()
}

fn object<'v, 'a>(value: Option<&'v Value<'a>>) -> Option<&'v Node<'a>> {
    match value {
        Some(Value::Object(node)) => Some(node),
        _ => None,
    }
}

/// Returns element `i` of an array. A vector is consumed, so `i` must count up from zero.
fn element<'a>(array: &mut Option<Value<'a>>, i: usize) -> Result<Option<Value<'a>>> {
    Ok(match array {
        Some(Value::Ints(ints)) => ints.get(i).map(|raw| Value::Int(ints.int.extend(raw))),
        Some(Value::Objects(elements)) => elements.next().transpose()?.map(Value::Object),
        _ => None,
    })
}
