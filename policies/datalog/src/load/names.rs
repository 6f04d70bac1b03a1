//! Resolves relation names in the source that is being loaded.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::types::{Slot, Types};
use crate::error::LoadResult;
use crate::ir::TableId;
use crate::schema::Role;
use crate::syntax::ast::Atom;
use crate::{Program, Schema};

/// The one built-in relation.
pub(super) const GLOB: &str = "glob";

pub(super) enum Owner {
    Host(Role),
    ThisSource(Arc<str>),
}

pub(super) struct Relation {
    pub(super) table: TableId,
    pub(super) columns: Vec<Slot>,
    pub(super) owner: Owner,
}

pub(super) struct Names {
    visible: BTreeMap<String, Relation>,
    /// The private relations of earlier sources, with their files.
    hidden: BTreeMap<String, Arc<str>>,
}

impl Names {
    pub(super) fn new(schema: &Schema, types: &mut Types) -> Self {
        let mut visible = BTreeMap::new();
        for (table, declared) in schema.relations.iter().enumerate() {
            let columns = declared.columns.iter().map(|&ty| types.slot(Some(ty)));
            let relation = Relation {
                table,
                columns: columns.collect(),
                owner: Owner::Host(declared.role),
            };
            visible.insert(declared.name.clone(), relation);
        }
        Self {
            visible,
            hidden: BTreeMap::new(),
        }
    }

    /// Checks that this source may have rules for `head`, whose relation is made if it is new.
    pub(super) fn define(
        &mut self,
        head: &Atom,
        file: &Arc<str>,
        program: &mut Program,
        types: &mut Types,
    ) -> LoadResult<()> {
        let name = &head.name;
        match self.visible.get(name).map(|relation| &relation.owner) {
            Some(Owner::Host(Role::Output) | Owner::ThisSource(_)) => Ok(()),
            None if name != GLOB => {
                let relation = Relation {
                    table: program.add_table(head.args.len()),
                    columns: head.args.iter().map(|_| types.slot(None)).collect(),
                    owner: Owner::ThisSource(file.clone()),
                };
                self.visible.insert(name.clone(), relation);
                Ok(())
            }
            _ => head.pos.fail(format!(
                "`{name}` is built in, so rules cannot add to it; choose another name"
            )),
        }
    }

    pub(super) fn find(&self, atom: &Atom) -> LoadResult<&Relation> {
        let name = &atom.name;
        let Some(relation) = self.visible.get(name) else {
            let hint = match self.hidden.get(name) {
                Some(file) => format!("; the one in {file} is private to that file"),
                None => suggest(name, self.visible.keys().map(String::as_str).chain([GLOB]))
                    .unwrap_or_default(),
            };
            return atom.pos.fail(format!("unknown relation `{name}`{hint}"));
        };
        check_arity(atom, relation.columns.len())?;
        Ok(relation)
    }

    pub(super) fn of(&self, table: TableId) -> &str {
        self.visible
            .iter()
            .find(|(_, relation)| relation.table == table)
            .map_or("", |(name, _)| name)
    }

    pub(super) fn end_source(&mut self) {
        self.visible.retain(|name, relation| {
            let Owner::ThisSource(file) = &relation.owner else {
                return true;
            };
            self.hidden.insert(name.clone(), file.clone());
            false
        });
    }
}

pub(super) fn check_arity(atom: &Atom, columns: usize) -> LoadResult<()> {
    let (name, given) = (&atom.name, atom.args.len());
    if given == columns {
        return Ok(());
    }
    let plural = if columns == 1 { "" } else { "s" };
    atom.pos.fail(format!(
        "`{name}` has {columns} column{plural}, but is given {given} here"
    ))
}

/// A "did you mean" suffix with the most similar of `known`, if any is similar enough.
pub(super) fn suggest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    const MAX_NAME_LEN: usize = 100;
    let (distance, nearest) = known
        .filter(|other| other.len().max(name.len()) <= MAX_NAME_LEN)
        .map(|other| (strsim::osa_distance(name, other), other))
        .min()?;
    (distance <= name.len().max(nearest.len()) / 2).then(|| format!("; did you mean `{nearest}`?"))
}
