//! The syntax tree of a rule.

use crate::error::Pos;

#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) head: Atom,
    pub(crate) body: Vec<Goal>,
}

#[derive(Debug)]
pub(crate) struct Atom {
    pub(crate) pos: Pos,
    pub(crate) name: String,
    pub(crate) args: Vec<Term>,
}

#[derive(Debug)]
pub(crate) enum Goal {
    Atom { atom: Atom, negated: bool },
    Compare(Comparison, [Term; 2]),
    Aggregate(Aggregate),
}

#[derive(Debug)]
pub(crate) struct Aggregate {
    pub(crate) result: Term,
    pub(crate) fold: Fold,
    pub(crate) target: Term,
    pub(crate) body: Vec<Goal>,
}

#[derive(Debug)]
pub(crate) struct Term {
    pub(crate) pos: Pos,
    pub(crate) kind: TermKind,
}

#[derive(Debug)]
pub(crate) enum TermKind {
    Variable(String),
    Constant(String),
    Int(i128),
    Text(Vec<Piece>),
    Arithmetic(Arithmetic, Box<[Term; 2]>),
    /// `min` or `max`, by the comparison that the chosen side wins.
    Choose(Comparison, Box<[Term; 2]>),
}

impl TermKind {
    pub(crate) fn at(self, pos: Pos) -> Term {
        Term { pos, kind: self }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Piece {
    Text(String),
    Hole(Pos, String, Radix),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Radix {
    Decimal,
    Hex,
    Octal,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

/// How an aggregate combines its values. A count is a sum of ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fold {
    Sum,
    /// `min` or `max`, by the comparison that the chosen value wins.
    Choose(Comparison),
}
