//! A rule whose names are resolved, and whose goals are still in their written order.

use super::types::Slot;
use crate::error::Pos;
use crate::ir::{Expr, Glob, Operand, TableId, Test, Var};
use crate::syntax::ast::Fold;

pub(super) struct Clause {
    pub(super) pos: Pos,
    pub(super) table: TableId,
    /// Operands, and in a rule for an output also templates.
    pub(super) head: Vec<Expr>,
    pub(super) body: Vec<Goal>,
    pub(super) vars: Vec<Variable>,
}

pub(super) struct Variable {
    /// Empty for a temporary that stores a computed value.
    pub(super) name: String,
    /// Where it first occurs.
    pub(super) pos: Pos,
    pub(super) uses: usize,
    pub(super) ty: Slot,
}

impl Variable {
    /// Whether nothing depends on its value.
    pub(super) fn is_wildcard(&self) -> bool {
        self.name.starts_with('_') && self.uses == 1
    }
}

pub(super) struct Atom {
    pub(super) pos: Pos,
    pub(super) table: TableId,
    pub(super) args: Vec<Operand>,
    pub(super) negated: bool,
}

pub(super) enum Goal {
    Atom(Atom),
    Compare(Test, [Expr; 2]),
    Glob(Glob),
    Aggregate(Aggregate),
}

pub(super) struct Aggregate {
    pub(super) fold: Fold,
    /// The variables that the body shares with the goals around it.
    pub(super) group: Vec<Var>,
    pub(super) body: Vec<Goal>,
    pub(super) target: Var,
    pub(super) result: Var,
}

impl Goal {
    /// Adds the variables that the goal shares with its neighbours.
    pub(super) fn collect_vars(&self, vars: &mut Vec<Var>) {
        match self {
            Self::Atom(atom) => vars.extend(atom.args.iter().filter_map(Operand::var)),
            Self::Compare(_, sides) | Self::Glob(Glob { sides, .. }) => {
                sides.iter().for_each(|side| side.collect_vars(vars))
            }
            Self::Aggregate(aggregate) => vars.extend(&aggregate.group),
        }
    }
}

/// A rule's dependence on a relation.
pub(super) struct Read {
    pub(super) pos: Pos,
    pub(super) table: TableId,
    /// The construct, if any, for which the relation has to be complete.
    pub(super) barrier: Option<&'static str>,
}

/// The relations that `goals` read, in their written order.
pub(super) fn reads(goals: &[Goal], barrier: Option<&'static str>) -> Vec<Read> {
    let of_goal = |goal: &Goal| match goal {
        Goal::Atom(atom) => vec![Read {
            pos: atom.pos,
            table: atom.table,
            barrier: barrier.or(atom.negated.then_some("negation")),
        }],
        Goal::Aggregate(aggregate) => reads(&aggregate.body, Some("an aggregate")),
        Goal::Compare(..) | Goal::Glob(_) => Vec::new(),
    };
    goals.iter().flat_map(of_goal).collect()
}
