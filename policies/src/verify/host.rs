//! The interpreter's relations, offered to the Datalog engine.
//!
//! The fuzz harness includes this file, so it must use nothing else of this crate.

use std::sync::LazyLock;

use blksight_datalog::{self as datalog, Host, RelationId, Schema, Type, Value};
use blksight_introspect::ColumnType::{self, File, Int, Text};
use blksight_introspect::{Error, FileId, Proposal, Relation, Term};
use smallvec::SmallVec;

pub(super) const OUTPUTS: [(&str, &[ColumnType]); 3] = [
    ("violation", &[Text, File, Text]),
    ("violation_at", &[Text, File, Int, Int, Text]),
    ("alert", &[Text, File, Text]),
];

/// The relations of the interpreter, in their order, and then the outputs.
pub(super) struct Vocabulary {
    pub(super) schema: Schema,
    pub(super) relations: Vec<&'static Relation>,
    /// The relations whose first column is the type of a changed structure.
    pub(super) changes: Vec<RelationId>,
    pub(super) alert: RelationId,
}

pub(super) static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| {
    let (mut schema, relations) = (Schema::new(), Relation::all().collect::<Vec<_>>());
    let file = schema.opaque("file");
    schema.constant("none", file, Value::Opaque(FileId::NONE.to_bits()));
    let ty = |column: &ColumnType| match column {
        File => file,
        Text => Type::Text,
        _ => Type::Int,
    };
    let mut changes = Vec::new();
    for relation in &relations {
        let columns = relation.inputs().iter().chain(relation.outputs());
        let columns: Vec<_> = columns.map(|(_, column)| ty(column)).collect();
        let id = match relation.inputs().len() {
            0 => schema.input(relation.name(), &columns),
            inputs => schema.on_demand(relation.name(), inputs, &columns),
        };
        changes.extend(matches!(relation.name(), "change" | "change_bytes").then_some(id));
    }
    let [.., alert] =
        OUTPUTS.map(|(name, columns)| schema.output(name, &Vec::from_iter(columns.iter().map(ty))));
    Vocabulary {
        schema,
        relations,
        changes,
        alert,
    }
});

pub(super) struct Facts<'a, 'p>(pub(super) &'a Proposal<'p>);

impl Host for Facts<'_, '_> {
    type Error = Error;

    fn rows(
        &mut self,
        relation: RelationId,
        key: &[Value<'_>],
        rows: &mut datalog::Rows<'_>,
    ) -> Result<(), Error> {
        let inputs = key.iter().map(|value| match value {
            Value::Text(text) => Term::from(&**text),
            Value::Opaque(bits) => Term::File(FileId::from_bits(*bits)),
            other => Term::Int(other.as_int().unwrap_or(0)),
        });
        // A lookup may read the disk, so it costs more than a step of a join.
        rows.charge(16);
        self.0.rows(
            VOCABULARY.relations[relation.index()],
            &inputs.collect::<SmallVec<[_; 4]>>(),
            &mut |row| {
                let values = row.iter().map(|term| match term {
                    Term::Int(int) => Value::Int(*int),
                    Term::Text(text) => Value::from(&**text),
                    Term::File(file) => Value::Opaque(file.to_bits()),
                    _ => Value::Int(0),
                });
                rows.push_from(values);
            },
        )
    }

    fn may_continue(&mut self) -> Result<(), Self::Error> {
        blksight_introspect::Budget::check_step()
    }

    fn is_at_hand(&self, relation: RelationId) -> bool {
        self.0
            .is_cheap_to_recompute(VOCABULARY.relations[relation.index()])
    }

    fn format(&mut self, _: Type, bits: u128, out: &mut String) -> Result<(), Error> {
        *out += &describe(self.0, FileId::from_bits(bits));
        Ok(())
    }
}

/// Names a file for a message.
pub(super) fn describe(proposal: &Proposal<'_>, file: FileId) -> String {
    if file == FileId::NONE {
        return "no file".into();
    }
    let inode = match file.subvolume() {
        Some(subvolume) => format!("inode {} of subvolume {subvolume}", file.inode()),
        None => format!("inode {}", file.inode()),
    };
    match proposal.path(file) {
        Some(path) => format!("{path} ({inode})"),
        None => inode,
    }
}
