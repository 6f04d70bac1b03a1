//! Vectors of structures.

use std::marker::PhantomData;

use crate::operators::to_usize;
use crate::table::{Kind, Member, Size, VectorLayout};
use crate::{Cause, Node, Path, Result, View};

/// The elements of a vector, as nodes. Iteration ends after the first one that cannot be read.
#[derive(Clone)]
pub struct Elements<'a> {
    layout: &'static VectorLayout,
    /// An unresolved node that starts at the next element and spans the remaining bytes.
    rest: Node<'a>,
    /// The number of elements left, if the vector has `count=`.
    count: Option<u64>,
    /// The element size, if it is fixed and there is no variant, sentinel or `until=`. Otherwise 0.
    stride: usize,
}

impl<'a> Node<'a> {
    /// Iterates over a vector member. There are no elements if the member is absent.
    #[inline(always)]
    pub(crate) fn elements(&self, member: &'static Member, path: Path<'a>) -> Result<Elements<'a>> {
        let Kind::Objects(layout) = &member.kind else {
            return Err(self.error(Cause::NoSuchField(member.name.into())));
        };
        if !self.has(member) {
            return Ok(Elements {
                layout,
                rest: *self,
                count: Some(0),
                stride: 0,
            });
        }
        let ty = layout.ty;
        let is_plain = matches!(ty.size, Size::Fixed)
            && (ty.base.is_none() && ty.variants.is_empty())
            && (layout.sentinel.is_none() && layout.until.is_none());
        let first = layout.first.map_or(0, |first| first(self));
        Ok(Elements {
            layout,
            rest: self
                .window(&layout.region, member.name)?
                .recast(layout.ty, first, path),
            count: layout.region.count.map(|count| count(self)),
            stride: if is_plain { ty.fixed_size } else { 0 },
        })
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Result<Node<'a>>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.count != Some(0) && (1..=self.rest.bytes().len()).contains(&self.stride) {
            let element = self.rest.with_bytes(&self.rest.bytes()[..self.stride]);
            self.rest = self.rest.skip(self.stride, 1);
            self.count = self.count.map(|count| count - 1);
            return Some(Ok(element));
        }
        // Running out of bytes ends a vector with `size=`. In any other vector it is an error.
        let is_full = self.layout.region.size.is_some() && self.rest.bytes().is_empty();
        if self.count == Some(0) || is_full || self.layout.until.is_some_and(|end| end(&self.rest))
        {
            return None;
        }
        let (size, room) = (0, self.rest.bytes().len());
        let element = match self.rest.resolve() {
            Ok(empty) if empty.bytes().is_empty() => Err(empty.error(Cause::Size { size, room })),
            other => other,
        };
        match &element {
            Ok(element) if !self.layout.sentinel.is_some_and(|is_last| is_last(element)) => {
                self.rest = self.rest.skip(element.bytes().len(), 1);
                self.count = self.count.map(|count| count - 1);
            }
            _ => self.count = Some(0),
        }
        Some(element)
    }

    /// Takes constant time if the elements have one size and no sentinel.
    #[inline(always)]
    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        let layout = self.layout;
        if layout.ty.is_uniform && layout.sentinel.is_none() && layout.until.is_none() {
            let size = to_usize(self.rest.claimed_size());
            self.rest = self.rest.skip(size.saturating_mul(n), n as u64);
            self.count = self.count.map(|count| count.saturating_sub(n as u64));
        } else {
            for _ in 0..n {
                if let Err(error) = self.next()? {
                    return Some(Err(error));
                }
            }
        }
        self.next()
    }
}

/// The elements of a vector, as views.
#[derive(Clone)]
pub struct Vector<'a, T>(Elements<'a>, PhantomData<T>);

impl<'a, T: View<'a>> Vector<'a, T> {
    #[inline]
    pub(crate) fn new(elements: Elements<'a>) -> Self {
        Self(elements, PhantomData)
    }

    /// The `n`th remaining element. Takes constant time if all elements have the same size.
    #[inline]
    pub fn get(&self, n: usize) -> Result<Option<T>> {
        self.clone().nth(n).transpose()
    }
}

impl<'a, T: View<'a>> Iterator for Vector<'a, T> {
    type Item = Result<T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(T::from_node))
    }

    #[inline]
    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        Some(self.0.nth(n)?.map(T::from_node))
    }
}
