//! The intermediate representation of rules: numbered tables and variables, and ordered goals.

use crate::schema::Cell;
use crate::syntax::ast::{Arithmetic, Comparison, Fold, Radix};
use crate::{Origin, RelationId, Type};

/// A variable of a rule, which is also the index of its register.
pub(crate) type Var = usize;
pub(crate) type TableId = usize;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Operand {
    Var(Var),
    Const(Cell),
}

impl Operand {
    pub(crate) fn var(&self) -> Option<Var> {
        match self {
            Self::Var(var) => Some(*var),
            Self::Const(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Expr {
    Operand(Operand),
    Arithmetic(Arithmetic, Box<[Expr; 2]>),
    /// The first side if it passes the test against the second, or else the second.
    Choose(Test, Box<[Expr; 2]>),
    Template(Vec<Piece>),
}

impl Expr {
    pub(crate) fn var(var: Var) -> Self {
        Self::Operand(Operand::Var(var))
    }

    pub(crate) fn collect_vars(&self, vars: &mut Vec<Var>) {
        match self {
            Self::Operand(operand) => vars.extend(operand.var()),
            Self::Arithmetic(_, sides) | Self::Choose(_, sides) => {
                sides.iter().for_each(|side| side.collect_vars(vars));
            }
            Self::Template(pieces) => vars.extend(pieces.iter().filter_map(|piece| match piece {
                Piece::Hole(var, _) => Some(*var),
                Piece::Text(_) => None,
            })),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Piece {
    Text(String),
    Hole(Var, Radix),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Test {
    pub(crate) comparison: Comparison,
    /// A variable of the type that is compared, since text is not ordered by its cells.
    pub(crate) typed_var: Var,
}

impl Test {
    pub(crate) fn new(comparison: Comparison, typed_var: Var) -> Self {
        Self {
            comparison,
            typed_var,
        }
    }
}

/// Where a table's rows come from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RowSource {
    Input,
    /// `asked` is the table of keys that the host has answered.
    OnDemand {
        bound: usize,
        asked: TableId,
    },
    Derived {
        stratum: usize,
    },
}

#[derive(Debug)]
pub(crate) struct Scan {
    pub(crate) table: TableId,
    pub(crate) source: RowSource,
    /// The columns whose values are known, as a set of bits.
    pub(crate) mask: u32,
    /// The values of those columns, from left to right.
    pub(crate) key: Vec<Operand>,
    pub(crate) binds: Vec<(usize, Var)>,
    /// Pairs of columns that bind the same new variable.
    pub(crate) repeats: Vec<(usize, usize)>,
    /// Read only the rows that the previous round added.
    pub(crate) delta: bool,
}

#[derive(Debug)]
pub(crate) struct Aggregate {
    pub(crate) fold: Fold,
    pub(crate) group: Vec<Var>,
    pub(crate) body: Vec<Step>,
    pub(crate) target: Var,
    pub(crate) result: Var,
    /// Whether `result` has a value already, which the aggregate must then equal.
    pub(crate) is_test: bool,
    /// Rows of the group, whether there is a result, and the result.
    pub(crate) memo: TableId,
}

#[derive(Clone, Debug)]
pub(crate) struct Glob {
    /// The pattern and the text.
    pub(crate) sides: [Expr; 2],
    pub(crate) wanted: bool,
}

#[derive(Debug)]
pub(crate) enum Step {
    /// Continues the join once for each matching row.
    Each(Scan),
    /// Continues the join once, if there is a matching row.
    Exists(Scan),
    /// Continues the join once, if there is none.
    Absent(Scan),
    Assign(Var, Expr),
    Compare(Test, [Expr; 2]),
    Glob(Glob),
    Aggregate(Aggregate),
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) origin: Origin,
    /// The type of each variable.
    pub(crate) types: Vec<Type>,
}

/// One way to run a rule.
#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) rule: usize,
    pub(crate) steps: Vec<Step>,
    pub(crate) table: TableId,
    pub(crate) row: Vec<Operand>,
}

/// Relations that depend on each other, and so are computed together.
#[derive(Debug, Default)]
pub(crate) struct Stratum {
    pub(crate) tables: Vec<TableId>,
    /// The rules that read none of `tables`, which run once.
    pub(crate) base: Vec<Plan>,
    /// A plan for each goal that reads one of `tables`. They run until nothing is added.
    pub(crate) recursive: Vec<Plan>,
}

/// A rule for an output relation.
///
/// `plan` collects the head's variables, and `head` builds only the rows that are kept. So
/// templates are not rendered for rows that are only counted.
#[derive(Debug)]
pub(crate) struct OutputRule {
    /// If this table is empty, the rule has no results.
    pub(crate) driver: Option<TableId>,
    pub(crate) relation: RelationId,
    pub(crate) plan: Plan,
    pub(crate) head: Vec<Expr>,
}
