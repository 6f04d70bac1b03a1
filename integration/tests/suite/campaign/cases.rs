//! The fields that commits wrote, and the wrong values to give them.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;

use anyhow::Result;
use blksight_introspect::{Datum, FileSystem, Structure, volumes};
use blksight_spec::{Node, Value};
use fastrand::Rng;

use super::Mutation;
use super::recording::Commit;
use crate::memory::Memory;

/// One field of one structure in one commit.
#[derive(Clone, Debug)]
pub(super) struct Case {
    pub(super) commit: usize,
    /// `type.field`, by the innermost structure.
    pub(super) kind: String,
    /// The container, and the field's name within that.
    pub(super) ty: &'static str,
    pub(super) id: u64,
    pub(super) field: String,
    pub(super) right: Datum,
    pub(super) wrong: Datum,
}

/// By kind. Each has its right value as its wrong one.
pub(super) struct Fields(BTreeMap<String, Vec<Case>>);

fn each_part(disk: &Memory, mut visit: impl FnMut(&Structure<'_>, &str, &Node<'_>)) -> Result<()> {
    let volume = volumes(disk)?.remove(0);
    let walked = FileSystem::open(disk, &volume)?.structures(|structure| {
        let visited = structure.and_then(|structure| {
            structure.parts(&mut |name, node| {
                visit(structure, name, node);
                ControlFlow::<()>::Continue(())
            })
        });
        visited.map_or_else(ControlFlow::Break, |_| ControlFlow::Continue(()))
    })?;
    walked
        .break_value()
        .map_or(Ok(()), |error| Err(error.into()))
}

impl Fields {
    /// Those of the structures that a commit wrote, and that the state before did not have.
    pub(super) fn of(commits: &[Commit]) -> Result<Self> {
        let mut fields = BTreeMap::<_, Vec<_>>::new();
        for (index, commit) in commits.iter().enumerate() {
            let mut unchanged = HashSet::new();
            each_part(&commit.before, |_, _, node| {
                unchanged.insert((node.ty().name(), node.bytes().to_vec()));
            })?;
            each_part(&commit.after, |structure, name, node| {
                let is_written = structure
                    .offset()
                    .is_some_and(|offset| commit.writer(offset.0).is_some());
                if !is_written || unchanged.contains(&(node.ty().name(), node.bytes().to_vec())) {
                    return;
                }
                for field in node.fields().filter(|field| !field.is_derived()) {
                    let kind = format!("{}.{}", node.ty().name(), field.name());
                    for (element, right) in values(field.value()) {
                        fields.entry(kind.clone()).or_default().push(Case {
                            commit: index,
                            kind: kind.clone(),
                            ty: structure.node().ty().name(),
                            id: structure.id(),
                            field: format!("{name}{}{element}", field.name()),
                            wrong: right.clone(),
                            right,
                        });
                    }
                }
            })?;
        }
        Ok(Self(fields))
    }

    /// One case for each kind of field. The way of going wrong changes from round to round.
    pub(super) fn cases(&self, round: usize, random: &mut Rng) -> Vec<Case> {
        let kinds = self.0.values().enumerate();
        kinds
            .map(|(i, all)| {
                // Rare values are as likely as common ones, or most cases would be of empty files.
                let candidates = [(); 4].map(|()| &all[random.usize(..all.len())]);
                let rarest = candidates.into_iter().min_by_key(|case| {
                    all.iter().filter(|other| other.right == case.right).count()
                });
                let (case, donor) = (rarest.unwrap(), &all[random.usize(..all.len())].right);
                Case {
                    wrong: wrong(&case.right, donor, round + i, random),
                    ..case.clone()
                }
            })
            .collect()
    }

    /// Cases of one kind. Each commit gets its turn, however few such fields it has.
    pub(super) fn aimed(
        &self,
        kind: &str,
        wrong: Mutation,
        random: &mut Rng,
    ) -> impl Iterator<Item = Case> {
        let commits: Vec<_> = self.0[kind].chunk_by(|a, b| a.commit == b.commit).collect();
        (0..100_000).filter_map(move |_| {
            let all = commits[random.usize(..commits.len())];
            let (case, donor) = (
                &all[random.usize(..all.len())],
                &all[random.usize(..all.len())],
            );
            let wrong = wrong(&case.right, &donor.right).filter(|wrong| *wrong != case.right)?;
            Some(Case {
                wrong,
                ..case.clone()
            })
        })
    }
}

/// The value of another field of the kind.
pub(super) fn borrowed(right: &Datum, donor: &Datum) -> Option<Datum> {
    let fits = !matches!((right, donor), (Datum::Bytes(a), Datum::Bytes(b)) if a.len() != b.len());
    fits.then(|| donor.clone())
}

pub(super) fn plus<const N: i128>(right: &Datum, _: &Datum) -> Option<Datum> {
    match right {
        Datum::Int(int) => Some(Datum::Int(int + N)),
        _ => None,
    }
}

pub(super) fn set_to<const N: i128>(_: &Datum, _: &Datum) -> Option<Datum> {
    Some(Datum::Int(N))
}

/// Inverts the first byte that is not zero, or with `LAST` the last byte of all.
pub(super) fn inverted<const LAST: bool>(right: &Datum, _: &Datum) -> Option<Datum> {
    let Datum::Bytes(mut bytes) = right.clone() else {
        return None;
    };
    let byte = if LAST {
        bytes.last_mut()
    } else {
        bytes.iter_mut().find(|byte| **byte != 0)
    }?;
    *byte = !*byte;
    Some(Datum::Bytes(bytes))
}

/// Of an array of integers, the elements that are in use and the first that is not.
fn values(value: blksight_spec::Result<Value<'_>>) -> Vec<(String, Datum)> {
    match value {
        Ok(Value::Int(int)) => vec![(String::new(), Datum::Int(int))],
        Ok(Value::Bytes(bytes) | Value::Text(bytes)) if !bytes.is_empty() => {
            vec![(String::new(), Datum::Bytes(bytes.into()))]
        }
        Ok(Value::Ints(ints)) => {
            let unused = ints.iter().position(|int| int == 0);
            let elements = ints
                .iter()
                .enumerate()
                .filter(|(i, int)| *int != 0 || Some(*i) == unused);
            elements
                .map(|(i, int)| (format!("[{i}]"), Datum::Int(int.into())))
                .collect()
        }
        _ => Vec::new(),
    }
}

/// A low bit flipped, any bit flipped, the value of another such field, or zero.
fn wrong(right: &Datum, donor: &Datum, way: usize, random: &mut Rng) -> Datum {
    match (right, donor, way % 4) {
        (Datum::Int(_), _, 2) if donor != right => donor.clone(),
        (Datum::Bytes(a), Datum::Bytes(b), 2) if a != b && a.len() == b.len() => donor.clone(),
        (Datum::Int(1..), _, 3) => Datum::Int(0),
        (Datum::Int(int), _, 0) => Datum::Int(int ^ 1 << random.u32(..2)),
        (Datum::Int(int), ..) => Datum::Int(
            int ^ 1 << random.u32(..(128 - int.abs().leading_zeros()).next_multiple_of(8).max(8)),
        ),
        (Datum::Bytes(bytes), ..) => {
            // Most of a long array is unused.
            let (mut bytes, used) = (
                bytes.clone(),
                bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0),
            );
            bytes[random.usize(..=used)] ^= 1 << random.u32(..8);
            Datum::Bytes(bytes)
        }
        _ => right.clone(),
    }
}
