//! What all generated views have in common.

use crate::{Editor, Node, Path, Place, Result, Type};

/// Keeps other crates from giving a node the wrong type.
mod sealed {
    pub trait Wrap<'a> {
        fn from_node(node: crate::Node<'a>) -> Self;
    }
}
pub(crate) use sealed::Wrap;

/// A structure with typed accessors.
pub trait View<'a>: Wrap<'a> + Copy {
    /// Its description.
    const TYPE: &'static Type;

    /// The same structure, for reflection.
    fn node(&self) -> &Node<'a>;

    /// Reads the start of `bytes`, and verifies only the size.
    #[inline]
    fn parse(bytes: &'a [u8], place: Place, path: Path<'a>) -> Result<Self> {
        Self::TYPE.parse(bytes, place, path).map(Self::from_node)
    }

    /// Like [`parse`](Self::parse), for one that was found at this `offset` of its container before.
    #[inline(always)]
    fn parse_within(
        container: &'a [u8],
        offset: usize,
        place: Place,
        path: Path<'a>,
    ) -> Result<Self> {
        let node = Self::TYPE.parse_within(container, offset, place, path)?;
        Ok(Self::from_node(node))
    }

    /// Gives a node its Rust type, if it has that type.
    fn cast(node: Node<'a>) -> Option<Self> {
        node.ty().is_a(Self::TYPE).then(|| Self::from_node(node))
    }

    /// Starts to change the structure in `bytes`, or to build one in zeros.
    fn edit(bytes: &'a mut [u8], place: Place, path: Path<'a>) -> Editor<'a, Self> {
        Editor::new(Self::TYPE, bytes, place, path)
    }

    /// The path of whatever this structure holds or points to.
    fn path<'p>(&'p self) -> Path<'p>
    where
        'a: 'p,
    {
        self.node().path()
    }

    /// See [`Node::check`].
    fn check(&self) -> Result<()> {
        self.node().check()
    }

    /// The view, if its own `CHECK`s hold. See [`Node::check_constraints`].
    fn constrained(self) -> Result<Self> {
        self.node().check_constraints().map(|()| self)
    }
}
