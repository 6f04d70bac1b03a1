//! Change records: a transaction, field by field.

use blksight_spec::{Node, Unit, Value, diff};

use crate::model::error::Result;

/// One field of one structure that a transaction changed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The structure's name in its format's header.
    pub ty: &'static str,
    /// The address of a structure that fills a block. Of any other, its number among its kind.
    pub id: u64,
    /// The field, such as `i_size_lo` or `extent_root.extents[0].ee_len`.
    pub field: String,
    /// Its value before, if it existed.
    pub old: Option<Datum>,
    /// Its value after, if it exists.
    pub new: Option<Datum>,
}

/// The value of a field.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Datum {
    /// An integer of any width or sign.
    Int(i128),
    /// An array of bytes or characters.
    Bytes(Box<[u8]>),
}

/// See [`Record::id`].
pub(crate) fn id_of(node: &Node<'_>) -> u64 {
    match node.ty().unit() {
        Unit::Object => node.place().index,
        _ => node.place().id,
    }
}

pub(crate) fn push_records(
    records: &mut Vec<Record>,
    old: Option<&Node<'_>>,
    new: Option<&Node<'_>>,
) -> Result<()> {
    let Some(node) = new.or(old) else {
        return Ok(());
    };
    let id = id_of(node);
    Ok(diff(old, new, &mut |change| {
        let (old, new) = (change.old.and_then(datum), change.new.and_then(datum));
        records.push(Record {
            ty: node.ty().name(),
            id,
            field: change.field.into(),
            old,
            new,
        });
    })?)
}

fn datum(value: Value<'_>) -> Option<Datum> {
    match value {
        Value::Int(number) => Some(Datum::Int(number)),
        Value::Bytes(bytes) | Value::Text(bytes) => Some(Datum::Bytes(bytes.into())),
        _ => None,
    }
}
