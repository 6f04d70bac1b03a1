//! Orders a rule's goals so that each variable has a value by the time it is needed.
//!
//! The next goal is always the first written one that can run. A rule for which that gets stuck
//! is unsafe.

use super::Loader;
use super::clause::{Atom, Clause, Goal, Variable};
use crate::RelationId;
use crate::error::LoadResult;
use crate::ir::{Aggregate, Expr, Operand, OutputRule, Plan, RowSource, Scan, Step, Var};
use crate::schema::MAX_COLUMNS;
use crate::syntax::ast::Comparison;

/// Adds the plans of `clause` to the program, as those of its next rule.
pub(super) fn plan(clause: &Clause, loader: &mut Loader) -> LoadResult<()> {
    let mut planner = Planner {
        clause,
        loader,
        bound: Vec::new(),
    };
    // The written order is planned even for a recursive rule, so that errors refer to it.
    let written = planner.plan(None)?;
    let source = planner.loader.row_sources.get(&clause.table);
    let Some(&RowSource::Derived { stratum }) = source else {
        return planner.add_output_rule(written);
    };
    let mut recursive = Vec::new();
    for (at, goal) in clause.body.iter().enumerate() {
        if let Goal::Atom(atom) = goal
            && matches!(planner.loader.row_sources[&atom.table], RowSource::Derived { stratum: other } if other == stratum)
        {
            recursive.push(planner.plan(Some(at))?);
        }
    }
    let stratum = &mut loader.program.strata[stratum];
    if recursive.is_empty() {
        stratum.base.push(written);
    }
    stratum.recursive.extend(recursive);
    Ok(())
}

struct Planner<'a> {
    clause: &'a Clause,
    loader: &'a mut Loader,
    bound: Vec<bool>,
}

impl Planner<'_> {
    fn add_output_rule(&mut self, mut plan: Plan) -> LoadResult<()> {
        let mut vars = self.head_vars();
        vars.sort_unstable();
        vars.dedup();
        if vars.len() > MAX_COLUMNS {
            return self.clause.pos.fail("this head has too many variables");
        }
        plan.table = self.loader.program.add_table(vars.len());
        plan.row = vars.into_iter().map(Operand::Var).collect();
        let driver = match plan.steps.first() {
            Some(Step::Each(scan) | Step::Exists(scan)) => {
                (!matches!(scan.source, RowSource::OnDemand { .. })).then_some(scan.table)
            }
            _ => None,
        };
        self.loader.program.output_rules.push(OutputRule {
            driver,
            relation: RelationId(self.clause.table),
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
                let is_joined = |goal: &&Goal| self.is_joined(goal) == Some(true);
                next = pending.iter().position(is_joined).unwrap_or(next);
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
            rule: self.loader.program.rules.len(),
            steps,
            table: clause.table,
            row: row.collect(),
        })
    }

    /// For a goal that enumerates stored rows, whether a known variable narrows them.
    fn is_joined(&self, goal: &Goal) -> Option<bool> {
        match goal {
            Goal::Atom(atom) if !atom.negated && self.inputs(atom).is_empty() => {
                let mut vars = atom.args.iter().filter_map(Operand::var);
                Some(vars.any(|var| self.bound[var]))
            }
            _ => None,
        }
    }

    fn inputs<'b>(&self, atom: &'b Atom) -> &'b [Operand] {
        match self.loader.row_sources[&atom.table] {
            RowSource::OnDemand { bound, .. } => &atom.args[..bound],
            _ => &[],
        }
    }

    fn first_ready(&self, pending: &[&Goal]) -> LoadResult<usize> {
        let ready = pending.iter().position(|it| self.missing(it).is_empty());
        ready.map_or_else(|| self.explain(pending), Ok)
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
                vars.extend(self.inputs(atom).iter().filter_map(Operand::var));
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
        match (left, right) {
            _ if test.comparison != Comparison::Equal => None,
            (Expr::Operand(Operand::Var(var)), value) if !self.bound[*var] => Some((*var, value)),
            (value, Expr::Operand(Operand::Var(var))) if !self.bound[*var] => Some((*var, value)),
            _ => None,
        }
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
                Goal::Aggregate(aggregate) => gives.push(aggregate.result),
                _ => {}
            }
            for var in gives {
                is_bindable[var] |= !missing.contains(&var);
            }
            candidates.extend(missing.into_iter().map(|var| (var, goal)));
        }
        let vars = &self.clause.vars;
        let best = candidates.into_iter().min_by_key(|&(var, goal)| {
            let is_atom = matches!(goal, Goal::Atom(_));
            (vars[var].name.is_empty(), is_bindable[var], !is_atom)
        });
        let (var, goal) = best.expect("a goal that cannot run is waiting for a variable");
        let note = match goal {
            Goal::Atom(atom) => {
                let mut inputs = self.inputs(atom).iter();
                if let Some(column) = inputs.position(|arg| arg.var() == Some(var)) {
                    return atom.pos.fail(format!(
                        "`{}` is looked up on demand, so its column {} must be known, but no other goal gives `{}` a value first",
                        self.loader.names.of(atom.table),
                        column + 1,
                        vars[var].name
                    ));
                }
                ", and `not` only tests values"
            }
            Goal::Aggregate(_) => " outside the aggregate, which it groups",
            Goal::Compare(..) | Goal::Glob(_) => "",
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
                if counted && !self.loader.program.counted.contains(&scan.table) {
                    self.loader.program.counted.push(scan.table);
                }
                match atom.negated {
                    true => Step::Absent(scan),
                    false if scan.binds.is_empty() && !counted => Step::Exists(scan),
                    false => Step::Each(scan),
                }
            }
            Goal::Compare(test, sides) => Step::Compare(*test, sides.clone()),
            Goal::Glob(glob) => Step::Glob(glob.clone()),
            Goal::Aggregate(aggregate) => {
                let mut pending: Vec<_> = aggregate.body.iter().collect();
                let mut body = Vec::new();
                while !pending.is_empty() {
                    let next = self.first_ready(&pending)?;
                    body.push(self.step(pending.remove(next), true)?);
                }
                Step::Aggregate(Aggregate {
                    fold: aggregate.fold,
                    group: aggregate.group.clone(),
                    body,
                    target: aggregate.target,
                    result: aggregate.result,
                    is_test: std::mem::replace(&mut self.bound[aggregate.result], true),
                    memo: self.loader.program.add_table(aggregate.group.len() + 2),
                })
            }
        })
    }

    fn scan(&mut self, atom: &Atom) -> Scan {
        let mut scan = Scan {
            table: atom.table,
            source: self.loader.row_sources[&atom.table],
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
        for &(_, var) in &scan.binds {
            self.bound[var] = true;
        }
        scan
    }
}

fn unsafe_variable<T>(var: &Variable, note: &str) -> LoadResult<T> {
    var.pos.fail(format!(
        "variable `{}` is unsafe: nothing gives it a value{note}; bind it with a relation or with `=`",
        var.name
    ))
}
