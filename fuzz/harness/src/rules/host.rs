//! The daemon's relations, offered to the engine directly so that the limits can be small.

use std::sync::LazyLock;

use blksight_datalog::{Host, RelationId, Rows, Schema, Type, Value};
use blksight_introspect::{Error, FileId, Proposal, Relation, Sort, Term};

pub(super) static RELATIONS: LazyLock<Vec<&Relation>> = LazyLock::new(|| Relation::all().collect());

pub(super) const OUTPUTS: [(&str, &[Sort]); 3] = [
    ("violation", &[Sort::Text, Sort::File, Sort::Text]),
    (
        "violation_at",
        &[Sort::Text, Sort::File, Sort::Int, Sort::Int, Sort::Text],
    ),
    ("alert", &[Sort::Text, Sort::File, Sort::Text]),
];

pub(super) static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    let mut schema = Schema::new();
    let file = schema.opaque("file");
    schema.constant("none", file, Value::Opaque(FileId::NONE.to_bits()));
    let ty = |sort: &Sort| match sort {
        Sort::File => file,
        Sort::Text => Type::Text,
        _ => Type::Int,
    };
    for relation in RELATIONS.iter() {
        let columns = relation.inputs().iter().chain(relation.outputs());
        let columns: Vec<_> = columns.map(|(_, sort)| ty(sort)).collect();
        match relation.inputs().len() {
            0 => schema.input(relation.name(), &columns),
            inputs => schema.on_demand(relation.name(), inputs, &columns),
        };
    }
    for (name, columns) in OUTPUTS {
        schema.output(name, &columns.iter().map(ty).collect::<Vec<_>>());
    }
    schema
});

pub(super) struct Facts<'a, 'p>(pub(super) &'a Proposal<'p>);

impl Host for Facts<'_, '_> {
    type Error = Error;

    fn rows(
        &mut self,
        id: RelationId,
        key: &[Value<'_>],
        rows: &mut Rows<'_>,
    ) -> Result<(), Error> {
        let inputs = key.iter().map(|value| match value {
            Value::Int(int) => Term::Int(*int),
            Value::Text(text) => Term::from(&**text),
            Value::Opaque(bits) => Term::File(FileId::from_bits(*bits)),
            other => panic!("{other:?} is of no type of the schema"),
        });
        rows.charge(16);
        self.0.rows(
            RELATIONS[id.index()],
            &inputs.collect::<Vec<_>>(),
            &mut |row| {
                let values = row.iter().map(|term| match term {
                    Term::Text(text) => Value::from(&**text),
                    Term::File(file) => Value::Opaque(file.to_bits()),
                    Term::Int(int) => Value::Int(*int),
                    other => panic!("{other:?} has no type in rules"),
                });
                rows.push(&values.collect::<Vec<_>>());
            },
        )
    }

    fn format(&mut self, _: Type, bits: u128, out: &mut String) -> Result<(), Error> {
        *out += &format!("{:?}", self.0.path(FileId::from_bits(bits)));
        Ok(())
    }
}
