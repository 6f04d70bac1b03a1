//! Type inference by unification, with a union-find structure.

use crate::Type;

/// A type that may not be known yet.
#[derive(Clone, Copy)]
pub(super) struct Slot(usize);

#[derive(Clone, Copy)]
enum Node {
    Root(Option<Type>),
    SameAs(usize),
}

#[derive(Default)]
pub(super) struct Types(Vec<Node>);

impl Types {
    pub(super) fn slot(&mut self, ty: Option<Type>) -> Slot {
        self.0.push(Node::Root(ty));
        Slot(self.0.len() - 1)
    }

    /// Unifies two slots, or returns their types if those conflict.
    pub(super) fn unify(&mut self, [a, b]: [Slot; 2]) -> Result<(), [Type; 2]> {
        match (self.root(a), self.root(b)) {
            ((_, Some(a)), (_, Some(b))) if a != b => return Err([a, b]),
            ((a, None), (b, _)) | ((b, _), (a, None)) if a != b => self.0[a] = Node::SameAs(b),
            _ => {}
        }
        Ok(())
    }

    /// A type that nothing determines belongs to a relation that can have no rows, so any will do.
    pub(super) fn resolve(&mut self, slot: Slot) -> Type {
        self.root(slot).1.unwrap_or(Type::Int)
    }

    fn root(&mut self, Slot(mut at): Slot) -> (usize, Option<Type>) {
        loop {
            match self.0[at] {
                Node::Root(ty) => return (at, ty),
                Node::SameAs(parent) => {
                    if let shortcut @ Node::SameAs(_) = self.0[parent] {
                        self.0[at] = shortcut;
                    }
                    at = parent;
                }
            }
        }
    }
}
