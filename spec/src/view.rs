//! The trait that all generated views implement.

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
    /// The static description of the structure's type.
    const TYPE: &'static Type;

    /// The untyped structure, for reflection.
    fn node(&self) -> &Node<'a>;

    /// Reads the start of `bytes`, and verifies only the size.
    #[inline]
    fn parse(bytes: &'a [u8], place: Place, path: Path<'a>) -> Result<Self> {
        Self::TYPE.parse(bytes, place, path).map(Self::from_node)
    }

    /// Like [`parse`](Self::parse), for a structure at a known `offset` of its container.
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

    /// Converts a node to this view, if the node has this type.
    fn cast(node: Node<'a>) -> Option<Self> {
        node.ty().is_a(Self::TYPE).then(|| Self::from_node(node))
    }

    /// Returns an editor, to change the structure in `bytes` or to build one in a zeroed buffer.
    fn edit(bytes: &'a mut [u8], place: Place, path: Path<'a>) -> Editor<'a, Self> {
        Editor::new(Self::TYPE, bytes, place, path)
    }

    /// The path for parsing the structures that this one contains or points to.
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

    /// Returns the view if its own `CHECK`s pass. See [`Node::check_constraints`].
    fn constrained(self) -> Result<Self> {
        self.node().check_constraints().map(|()| self)
    }
}
