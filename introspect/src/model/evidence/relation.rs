//! Relations: the named tables in which rules read a step.

use std::borrow::Cow;

use crate::model::file::FileId;

/// The type of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ColumnType {
    /// [`Term::Int`]
    Int,
    /// [`Term::Text`]
    Text,
    /// [`Term::File`]
    File,
}

/// One value of a row.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Term<'a> {
    /// A number of any width or sign.
    Int(i128),
    /// A keyword, or a file name in the form that events use.
    Text(Cow<'a, str>),
    /// A file, or [`FileId::NONE`].
    File(FileId),
}

macro_rules! int_terms {
    ($($int:ty),*) => {$(
        impl From<$int> for Term<'_> {
            fn from(value: $int) -> Self {
                Self::Int(value.into())
            }
        }
    )*};
}
int_terms!(bool, u8, u16, u32, u64, i32, i64, i128);

impl<'a> From<&'a str> for Term<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Term<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<FileId> for Term<'_> {
    fn from(file: FileId) -> Self {
        Self::File(file)
    }
}

impl Term<'_> {
    /// An input that is an address or a count. A rule may compute one out of range, so it is clamped.
    pub(crate) fn number(&self) -> u64 {
        match self {
            Self::Int(value) => (*value).max(0).try_into().unwrap_or(u64::MAX),
            _ => 0,
        }
    }

    pub(crate) fn file(&self) -> FileId {
        match self {
            Self::File(file) => *file,
            _ => FileId::NONE,
        }
    }
}

/// A callback that receives rows, without the relation's input columns.
pub(crate) type Rows<'a> = &'a mut dyn FnMut(&[Term<'_>]);

/// A table that rules can read. Each is a `static`, and is equal only to itself.
#[derive(Debug)]
pub struct Relation {
    pub(crate) name: &'static str,
    pub(crate) inputs: &'static [(&'static str, ColumnType)],
    pub(crate) outputs: &'static [(&'static str, ColumnType)],
    pub(crate) description: &'static str,
}

impl Relation {
    /// The name that rules use.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The input columns, which come first. A query must give a value for each.
    pub fn inputs(&self) -> &'static [(&'static str, ColumnType)] {
        self.inputs
    }

    /// The output columns.
    pub fn outputs(&self) -> &'static [(&'static str, ColumnType)] {
        self.outputs
    }

    /// The meaning of a row, as the manual gives it.
    pub fn description(&self) -> &'static str {
        self.description.trim_start()
    }

    pub(super) fn key(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl PartialEq for Relation {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// Declares relations, and a list of them all. Inputs are in square brackets.
macro_rules! relations {
    ($list:ident: $(
        $(#[doc = $description:literal])+
        $constant:ident = $name:ident
            $([$($input:ident: $input_type:ident),+])? ($($output:ident: $output_type:ident),*);
    )*) => {
        pub(crate) static $list: &[&$crate::model::evidence::Relation] = &[$(&$constant),*];
        $(pub(crate) static $constant: $crate::model::evidence::Relation = $crate::model::evidence::Relation {
            name: stringify!($name),
            inputs: &[$($((stringify!($input), $crate::model::evidence::ColumnType::$input_type)),+)?],
            outputs: &[$((stringify!($output), $crate::model::evidence::ColumnType::$output_type)),*],
            description: concat!($($description),+),
        };)*
    };
}
pub(crate) use relations;

/// A row of any values that can be terms.
macro_rules! row {
    ($($value:expr),* $(,)?) => {
        [$($crate::model::evidence::Term::from($value)),*]
    };
}
pub(crate) use row;
