//! Resolves relation names in the source that is being loaded.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Loader;
use super::types::{Slot, Types};
use crate::Schema;
use crate::error::LoadResult;
use crate::ir::TableId;
use crate::schema::Role;
use crate::syntax::ast::Atom;

/// The one built-in relation.
pub(super) const GLOB: &str = "glob";

pub(super) struct Relation {
    pub(super) table: TableId,
    pub(super) columns: Vec<Slot>,
    /// `None` if the source defines it, and not the host.
    pub(super) role: Option<Role>,
}

#[derive(Default)]
pub(super) struct Names {
    visible: BTreeMap<String, Relation>,
    /// The private relations of earlier sources, with their files.
    hidden: BTreeMap<String, Arc<str>>,
}

impl Names {
    pub(super) fn new(schema: &Schema, types: &mut Types) -> Self {
        let mut names = Self::default();
        for (table, declared) in schema.relations.iter().enumerate() {
            let columns = declared.columns.iter().map(|&ty| types.slot(Some(ty)));
            let relation = Relation {
                table,
                columns: columns.collect(),
                role: Some(declared.role),
            };
            names.visible.insert(declared.name.clone(), relation);
        }
        names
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
        let found = self.visible.iter().find(|(_, it)| it.table == table);
        found.map_or("", |(name, _)| name)
    }

    /// Hides the relations that the source `file` has defined.
    pub(super) fn end_source(&mut self, file: &Arc<str>) {
        let private = self.visible.extract_if(.., |_, it| it.role.is_none());
        self.hidden
            .extend(private.map(|(name, _)| (name, file.clone())));
    }
}

/// Checks that this source may have rules for `head`, whose relation is made if it is new.
pub(super) fn define(head: &Atom, loader: &mut Loader) -> LoadResult<()> {
    let (name, visible) = (&head.name, &mut loader.names.visible);
    match visible.get(name).map(|relation| relation.role) {
        Some(Some(Role::Output) | None) => Ok(()),
        None if name != GLOB => {
            let relation = Relation {
                table: loader.program.add_table(head.args.len()),
                columns: head.args.iter().map(|_| loader.types.slot(None)).collect(),
                role: None,
            };
            visible.insert(name.clone(), relation);
            Ok(())
        }
        _ => head.pos.fail(format!(
            "`{name}` is built in, so rules cannot add to it; choose another name"
        )),
    }
}

pub(super) fn check_arity(atom: &Atom, columns: usize) -> LoadResult<()> {
    let (name, given) = (&atom.name, atom.args.len());
    if given == columns {
        return Ok(());
    }
    let plural = if columns == 1 { "" } else { "s" };
    let cause = format!("`{name}` has {columns} column{plural}, but is given {given} here");
    atom.pos.fail(cause)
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
