//! Orders a rule's goals so that each variable has a value by the time it is needed.
//!
//! The next goal is always the first written one that can run. A rule for which that gets stuck
//! is unsafe.

use super::clause::{Atom, Clause, Goal, Variable};
use super::lower::check_width;
use super::names::Names;
use crate::error::LoadResult;
use crate::ir::{Aggregate, Expr, Operand, OutputRule, Plan, RowSource, Scan, Step, TableId, Var};
use crate::syntax::ast::Comparison;
use crate::{Program, RelationId};

type RowSources = foldhash::HashMap<TableId, RowSource>;

/// Adds the plans of `clause` to `program`, as those of its next rule.
pub(super) fn plan(
    clause: &Clause,
    names: &Names,
    row_sources: &RowSources,
    program: &mut Program,
) -> LoadResult<()> {
    let mut planner = Planner {
        clause,
        names,
        row_sources,
        program,
        bound: Vec::new(),
    };
    // The written order is planned even for a recursive rule, so that errors refer to it.
    let written = planner.plan(None)?;
    let Some(&RowSource::Derived { stratum }) = row_sources.get(&clause.table) else {
        return planner.add_output_rule(written);
    };
    let mut recursive = Vec::new();
    for (at, goal) in clause.body.iter().enumerate() {
        if let Goal::Atom(atom) = goal
            && matches!(row_sources[&atom.table], RowSource::Derived { stratum: other } if other == stratum)
        {
            recursive.push(planner.plan(Some(at))?);
        }
    }
    let stratum = &mut program.strata[stratum];
    if recursive.is_empty() {
        stratum.base.push(written);
    }
    stratum.recursive.extend(recursive);
    Ok(())
}

struct Planner<'a> {
    clause: &'a Clause,
    names: &'a Names,
    row_sources: &'a RowSources,
    program: &'a mut Program,
    bound: Vec<bool>,
}

impl Planner<'_> {
    fn add_output_rule(&mut self, mut plan: Plan) -> LoadResult<()> {
        let mut vars = self.head_vars();
        vars.sort_unstable();
        vars.dedup();
        let cause = "this head has too many variables";
        check_width(vars.len(), self.clause.pos, cause)?;
        plan.table = self.program.add_table(vars.len());
        plan.row = vars.into_iter().map(Operand::Var).collect();
        let driver = match plan.steps.first() {
            Some(Step::Each(scan) | Step::Exists { scan, wanted: true }) => {
                (!matches!(scan.source, RowSource::OnDemand { .. })).then_some(scan.table)
            }
            _ => None,
        };
        let relation = RelationId(self.clause.table);
        self.program.output_rules.push(OutputRule {
            driver,
            relation,
            plan,
            head: self.clause.head.clone(),
        });
        Ok(())
    }

    fn head_vars(&self) -> Vec<Var> {
        let mut vars = Vec::new();
        for expr in &self.clause.head {
            expr.collect_vars(&mut vars);
        }
        vars
    }

    /// With `delta`, that goal comes first and reads only the newest rows.
    fn plan(&mut self, delta: Option<usize>) -> LoadResult<Plan> {
        let clause = self.clause;
        self.bound = vec![false; clause.vars.len()];
        let mut pending: Vec<_> = clause.body.iter().collect();
        let mut steps = Vec::new();
        if let Some(Goal::Atom(atom)) = delta.map(|at| pending.remove(at)) {
            steps.push(Step::Each(Scan {
                delta: true,
                ..self.scan(atom)
            }));
        }
        while !pending.is_empty() {
            let mut next = self.first_ready(&pending)?;
            // Moving a goal to the front must not turn the author's join into a product.
            if delta.is_some() && self.is_joined(pending[next]) == Some(false) {
                next = pending
                    .iter()
                    .position(|goal| self.is_joined(goal) == Some(true))
                    .unwrap_or(next);
            }
            steps.push(self.step(pending.remove(next), false)?);
        }
        if let Some(&var) = self.head_vars().iter().find(|&&var| !self.bound[var]) {
            return unsafe_variable(&clause.vars[var], "");
        }
        let row = clause.head.iter().filter_map(|expr| match expr {
            Expr::Operand(operand) => Some(*operand),
            _ => None,
        });
        Ok(Plan {
            rule: self.program.rules.len(),
            steps,
            table: clause.table,
            row: row.collect(),
        })
    }

    /// For a goal that enumerates stored rows, whether a known variable narrows them.
    fn is_joined(&self, goal: &Goal) -> Option<bool> {
        match goal {
            Goal::Atom(atom) if !atom.negated && self.inputs(atom).is_empty() => Some(
                atom.args
                    .iter()
                    .any(|arg| matches!(arg, Operand::Var(var) if self.bound[*var])),
            ),
            _ => None,
        }
    }

    fn inputs<'b>(&self, atom: &'b Atom) -> &'b [Operand] {
        match self.row_sources[&atom.table] {
            RowSource::OnDemand { bound, .. } => &atom.args[..bound],
            _ => &[],
        }
    }

    fn first_ready(&self, pending: &[&Goal]) -> LoadResult<usize> {
        let is_ready = |goal: &&Goal| self.missing(goal).is_empty();
        match pending.iter().position(is_ready) {
            Some(at) => Ok(at),
            None => self.explain(pending),
        }
    }

    /// The variables that `goal` is waiting for.
    fn missing(&self, goal: &Goal) -> Vec<Var> {
        let mut vars = Vec::new();
        match goal {
            Goal::Atom(atom) => {
                if atom.negated {
                    goal.collect_vars(&mut vars);
                    vars.retain(|&var| !self.clause.vars[var].is_wildcard());
                }
                self.inputs(atom)
                    .iter()
                    .for_each(|&arg| Expr::Operand(arg).collect_vars(&mut vars));
            }
            _ => match self.assignment(goal) {
                Some((_, value)) => value.collect_vars(&mut vars),
                None => goal.collect_vars(&mut vars),
            },
        }
        vars.retain(|&var| !self.bound[var]);
        vars
    }

    /// If `goal` is an equation with a lone unbound variable on one side, that variable and the
    /// other side.
    fn assignment<'b>(&self, goal: &'b Goal) -> Option<(Var, &'b Expr)> {
        let Goal::Compare(test, [left, right]) = goal else {
            return None;
        };
        [(left, right), (right, left)]
            .into_iter()
            .find_map(|(side, value)| match side {
                Expr::Operand(Operand::Var(var))
                    if test.comparison == Comparison::Equal && !self.bound[*var] =>
                {
                    Some((*var, value))
                }
                _ => None,
            })
    }

    /// Reports an unsafe variable, preferring one that no pending goal could bind: it is the cause.
    fn explain<T>(&self, pending: &[&Goal]) -> LoadResult<T> {
        let mut is_bindable = vec![false; self.bound.len()];
        let mut candidates = Vec::new();
        for &goal in pending {
            let missing = self.missing(goal);
            let mut gives = Vec::from_iter(self.assignment(goal).map(|(var, _)| var));
            match goal {
                Goal::Atom(atom) if !atom.negated => goal.collect_vars(&mut gives),
                Goal::Aggregate { result, .. } => gives.push(*result),
                _ => {}
            }
            gives
                .into_iter()
                .filter(|var| !missing.contains(var))
                .for_each(|var| is_bindable[var] = true);
            candidates.extend(missing.into_iter().map(|var| (var, goal)));
        }
        let vars = &self.clause.vars;
        let (var, goal) = candidates
            .into_iter()
            .min_by_key(|&(var, goal)| {
                (
                    vars[var].name.is_empty(),
                    is_bindable[var],
                    !matches!(goal, Goal::Atom(_)),
                )
            })
            .expect("a goal that cannot run is waiting for a variable");
        let note = match goal {
            Goal::Atom(atom) => {
                let column = self
                    .inputs(atom)
                    .iter()
                    .position(|arg| matches!(arg, Operand::Var(v) if *v == var));
                if let Some(column) = column {
                    return atom.pos.fail(format!(
                        "`{}` is looked up on demand, so its column {} must be known, but no other goal gives `{}` a value first",
                        self.names.of(atom.table),
                        column + 1,
                        vars[var].name
                    ));
                }
                ", and `not` only tests values"
            }
            Goal::Aggregate { .. } => " outside the aggregate, which it groups",
            Goal::Compare(..) | Goal::Glob { .. } => "",
        };
        unsafe_variable(&vars[var], note)
    }

    /// With `counted`, rows that differ only in a wildcard count as distinct.
    fn step(&mut self, goal: &Goal, counted: bool) -> LoadResult<Step> {
        if let Some((var, value)) = self.assignment(goal) {
            self.bound[var] = true;
            return Ok(Step::Assign(var, value.clone()));
        }
        Ok(match goal {
            Goal::Atom(atom) => {
                let scan = self.scan(atom);
                if counted && !self.program.counted.contains(&scan.table) {
                    self.program.counted.push(scan.table);
                }
                if atom.negated || (scan.binds.is_empty() && !counted) {
                    Step::Exists {
                        scan,
                        wanted: !atom.negated,
                    }
                } else {
                    Step::Each(scan)
                }
            }
            Goal::Compare(test, sides) => Step::Compare(*test, sides.clone()),
            Goal::Glob { sides, wanted } => Step::Glob {
                sides: sides.clone(),
                wanted: *wanted,
            },
            Goal::Aggregate {
                fold,
                group,
                body,
                target,
                result,
            } => {
                let mut pending: Vec<_> = body.iter().collect();
                let mut body = Vec::new();
                while !pending.is_empty() {
                    let next = self.first_ready(&pending)?;
                    body.push(self.step(pending.remove(next), true)?);
                }
                let is_test = std::mem::replace(&mut self.bound[*result], true);
                let memo = self.program.add_table(group.len() + 2);
                Step::Aggregate(Aggregate {
                    fold: *fold,
                    group: group.clone(),
                    body,
                    target: *target,
                    result: *result,
                    is_test,
                    memo,
                })
            }
        })
    }

    fn scan(&mut self, atom: &Atom) -> Scan {
        let mut scan = Scan {
            table: atom.table,
            source: self.row_sources[&atom.table],
            mask: 0,
            key: Vec::new(),
            binds: Vec::new(),
            repeats: Vec::new(),
            delta: false,
        };
        for (column, &arg) in atom.args.iter().enumerate() {
            match arg {
                Operand::Var(var) if self.clause.vars[var].is_wildcard() => {}
                Operand::Var(var) if !self.bound[var] => {
                    match scan.binds.iter().find(|&&(_, other)| other == var) {
                        Some(&(first, _)) => scan.repeats.push((first, column)),
                        None => scan.binds.push((column, var)),
                    }
                }
                _ => {
                    scan.mask |= 1 << column;
                    scan.key.push(arg);
                }
            }
        }
        scan.binds
            .iter()
            .for_each(|&(_, var)| self.bound[var] = true);
        scan
    }
}

fn unsafe_variable<T>(var: &Variable, note: &str) -> LoadResult<T> {
    var.pos.fail(format!(
        "variable `{}` is unsafe: nothing gives it a value{note}; bind it with a relation or with `=`",
        var.name
    ))
}
