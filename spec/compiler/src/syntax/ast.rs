//! A header as it was written, with macros expanded.

use std::fmt;
use std::path::PathBuf;

use crate::error::{Error, Span};

pub(crate) struct Header {
    pub(crate) start: Span,
    pub(crate) items: Vec<Item>,
    pub(crate) defines: Vec<(String, Expr)>,
    pub(crate) inputs: Vec<PathBuf>,
}

pub(crate) enum Item {
    Struct(StructDecl),
    Enum(EnumDecl),
    /// `VECTOR` or `ADDRSPACE`.
    Annotation(Annotation),
}

pub(crate) struct StructDecl {
    pub(crate) name: String,
    /// `struct name`, or the name of a typedef.
    pub(crate) c_name: String,
    /// `FSSUPER` or `FSSTRUCT`.
    pub(crate) head: Annotation,
    pub(crate) body: Vec<BodyItem>,
}

pub(crate) enum BodyItem {
    Annotation(Annotation),
    /// `__le32 a, b[2];` declares two members that share the annotations before them.
    Members(Vec<MemberDecl>),
}

pub(crate) struct MemberDecl {
    pub(crate) span: Span,
    pub(crate) ty: String,
    pub(crate) name: String,
    pub(crate) length: Length,
}

pub(crate) enum Length {
    Single,
    Fixed(Expr),
    Flexible,
}

pub(crate) struct EnumDecl {
    pub(crate) name: String,
    pub(crate) values: Vec<(Span, String, Option<Expr>)>,
}

#[derive(Clone)]
pub(crate) struct Annotation {
    pub(crate) span: Span,
    pub(crate) keyword: String,
    pub(crate) arguments: Vec<(String, Expr)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Expr {
    pub(crate) span: Span,
    pub(crate) kind: ExprKind,
}

#[derive(Clone, Debug)]
pub(crate) enum ExprKind {
    Int(u64),
    Text(String),
    /// An identifier, or a type name without its `struct` or `enum`.
    Name(String),
    Member(Box<Expr>, String),
    Index(Box<Expr>, Box<Expr>),
    Call(String, Vec<Expr>),
    Unary(&'static str, Box<Expr>),
    Binary(&'static str, Box<Expr>, Box<Expr>),
    Choice(Box<Expr>, Box<Expr>, Box<Expr>),
}

impl Expr {
    pub(crate) fn new(span: &Span, kind: ExprKind) -> Self {
        let span = span.clone();
        Self { span, kind }
    }

    pub(crate) fn int(span: &Span, value: usize) -> Self {
        Self::new(span, ExprKind::Int(value as u64))
    }

    /// `owner.member`.
    pub(crate) fn member(span: &Span, owner: &str, member: &str) -> Self {
        let owner = Self::new(span, ExprKind::Name(owner.into()));
        Self::new(span, ExprKind::Member(Box::new(owner), member.into()))
    }

    pub(crate) fn error(&self, cause: impl Into<String>) -> Error {
        self.span.error(cause)
    }

    pub(crate) fn as_name(&self) -> Option<&str> {
        match &self.kind {
            ExprKind::Name(name) => Some(name),
            _ => None,
        }
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operand = |e: &Expr| match e.kind {
            ExprKind::Binary(..) | ExprKind::Choice(..) => format!("({e})"),
            _ => e.to_string(),
        };
        match &self.kind {
            ExprKind::Int(value) => write!(f, "{value}"),
            ExprKind::Text(text) => write!(f, "{text:?}"),
            ExprKind::Name(name) => f.write_str(name),
            ExprKind::Member(owner, name) => write!(f, "{owner}.{name}"),
            ExprKind::Index(array, index) => write!(f, "{array}[{index}]"),
            ExprKind::Call(name, arguments) => {
                let arguments: Vec<_> = arguments.iter().map(Expr::to_string).collect();
                write!(f, "{name}({})", arguments.join(", "))
            }
            ExprKind::Unary(op, a) => write!(f, "{op}{}", operand(a)),
            ExprKind::Binary(op, a, b) => write!(f, "{} {op} {}", operand(a), operand(b)),
            ExprKind::Choice(test, a, b) => {
                write!(f, "{} ? {} : {}", operand(test), operand(a), operand(b))
            }
        }
    }
}
