//! A tree of names, in which moving a directory carries along all that is below it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use crate::Name;

/// A name's identity, which a rename keeps.
pub(super) type Id = usize;

const ROOT: Id = 0;

struct Node<T> {
    value: T,
    children: BTreeMap<Vec<u8>, Id>,
}

pub(super) struct Names<T>(Vec<Node<T>>);

/// Where a name hangs in the tree.
pub(super) struct Place {
    pub(super) parent: Id,
    last: Vec<u8>,
}

impl<T> Names<T> {
    pub(super) fn new(root: T) -> Self {
        let mut names = Self(Vec::new());
        names.make(root);
        names
    }

    /// A node that is not yet in the tree.
    pub(super) fn make(&mut self, value: T) -> Id {
        self.0.push(Node {
            value,
            children: BTreeMap::new(),
        });
        self.0.len() - 1
    }

    pub(super) fn value(&self, id: Id) -> &T {
        &self.0[id].value
    }

    pub(super) fn is_leaf(&self, id: Id) -> bool {
        self.0[id].children.is_empty()
    }

    /// The nodes from the root towards `path`, as far as they exist.
    pub(super) fn along<'a>(&'a self, path: &'a Name) -> impl Iterator<Item = Id> + 'a {
        path.components().scan(ROOT, |at, part| {
            *at = *self.0[*at].children.get(part)?;
            Some(*at)
        })
    }

    pub(super) fn find(&self, path: &Name) -> Result<Id> {
        self.descend(path.components())
            .with_context(|| format!("{path:?} does not exist"))
    }

    pub(super) fn place(&self, path: &Name) -> Result<Place> {
        let mut parts = path.components();
        let last = parts.next_back().context("the root has no parent")?.into();
        let parent = self.descend(parts);
        let parent = parent.with_context(|| format!("the parent of {path:?} does not exist"))?;
        Ok(Place { parent, last })
    }

    fn descend<'a>(&self, mut parts: impl Iterator<Item = &'a [u8]>) -> Option<Id> {
        parts.try_fold(ROOT, |at, part| self.0[at].children.get(part).copied())
    }

    pub(super) fn attach(&mut self, place: Place, id: Id) -> Result<()> {
        let earlier = self.0[place.parent].children.insert(place.last, id);
        ensure!(earlier.is_none(), "the name is taken");
        Ok(())
    }

    pub(super) fn detach(&mut self, place: &Place) -> Result<Id> {
        let id = self.0[place.parent].children.remove(&place.last);
        id.context("the name does not exist, or has gone already")
    }

    /// Every name but the root.
    pub(super) fn all(&self) -> Vec<(Name, &T)> {
        let mut all = Vec::new();
        let mut pending = vec![(Name(Vec::new()), ROOT)];
        while let Some((dir, id)) = pending.pop() {
            for (last, &child) in &self.0[id].children {
                all.push((dir.join(last), self.value(child)));
                pending.push((dir.join(last), child));
            }
        }
        all
    }
}
