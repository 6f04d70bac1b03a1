//! Resolves a rule's names, infers its types, and gives each computed argument a variable.

use std::fmt::Display;

use super::Loader;
use super::clause::{Aggregate, Atom, Clause, Goal, Variable};
use super::names::{GLOB, Names, check_arity, suggest};
use super::types::{Slot, Types};
use crate::error::{LoadResult, Pos};
use crate::ir::{Expr, Glob, Operand, Piece, Test, Var};
use crate::schema::{MAX_COLUMNS, Role};
use crate::syntax::ast::{self, Comparison, Fold, Radix, Term, TermKind};
use crate::{Program, Type};

pub(super) fn lower(rule: &ast::Rule, loader: &mut Loader) -> LoadResult<Clause> {
    let mut lowering = Lowering {
        names: &loader.names,
        types: &mut loader.types,
        program: &mut loader.program,
        vars: Vec::new(),
        scope: Default::default(),
    };
    lowering.declare(&rule.head.args, &rule.body);
    let relation = loader.names.find(&rule.head)?;
    let is_output = relation.role == Some(Role::Output);
    let mut body = lowering.goals(&rule.body)?;
    let mut head = Vec::new();
    for (column, &ty) in relation.columns.iter().enumerate() {
        head.push(match lowering.argument(&rule.head, column, ty)? {
            template @ Expr::Template(_) if is_output => template,
            expr => Expr::Operand(lowering.operand(expr, rule.head.pos, ty, &mut body)),
        });
    }
    let vars = lowering.vars;
    let singleton = vars.iter().find(|var| var.uses == 1 && !var.is_wildcard());
    if let Some(Variable { name, pos, .. }) = singleton {
        return pos.fail(format!(
            "variable `{name}` is used only once; check its spelling, or write `_{name}` if any value will do"
        ));
    }
    Ok(Clause {
        pos: rule.head.pos,
        table: relation.table,
        head,
        body,
        vars,
    })
}

struct Lowering<'a> {
    names: &'a Names,
    types: &'a mut Types,
    program: &'a mut Program,
    vars: Vec<Variable>,
    scope: foldhash::HashMap<&'a str, Var>,
}

impl<'a> Lowering<'a> {
    fn add_var(&mut self, name: &str, pos: Pos, ty: Option<Slot>) -> Var {
        self.vars.push(Variable {
            name: name.to_owned(),
            pos,
            uses: 0,
            ty: ty.unwrap_or_else(|| self.types.slot(None)),
        });
        self.vars.len() - 1
    }

    /// Declares the variables that occur outside any aggregate of `goals`. Doing so beforehand lets
    /// an aggregate share a variable with a goal that is written after it.
    fn declare(&mut self, terms: &'a [Term], goals: &'a [ast::Goal]) {
        for term in terms {
            match &term.kind {
                TermKind::Variable(name) => self.declare_name(name, term.pos),
                TermKind::Text(pieces) => {
                    for piece in pieces {
                        if let ast::Piece::Hole(pos, name, _) = piece {
                            self.declare_name(name, *pos);
                        }
                    }
                }
                TermKind::Arithmetic(_, sides) | TermKind::Choose(_, sides) => {
                    self.declare(&sides[..], &[])
                }
                TermKind::Constant(_) | TermKind::Int(_) => {}
            }
        }
        for goal in goals {
            let terms = match goal {
                ast::Goal::Atom { atom, .. } => &atom.args[..],
                ast::Goal::Compare(_, sides) => sides,
                ast::Goal::Aggregate(aggregate) => std::slice::from_ref(&aggregate.result),
            };
            self.declare(terms, &[]);
        }
    }

    fn declare_name(&mut self, name: &'a str, pos: Pos) {
        if name != "_" && !self.scope.contains_key(name) {
            let var = self.add_var(name, pos, None);
            self.scope.insert(name, var);
        }
    }

    fn mention(&mut self, name: &str, pos: Pos) -> Var {
        let known = self.scope.get(name).copied();
        let var = known.unwrap_or_else(|| self.add_var(name, pos, None));
        self.vars[var].uses += 1;
        var
    }

    fn goals(&mut self, written: &'a [ast::Goal]) -> LoadResult<Vec<Goal>> {
        let mut goals = Vec::new();
        for goal in written {
            let goal = match goal {
                ast::Goal::Atom { atom, negated } if atom.name == GLOB => {
                    check_arity(atom, 2)?;
                    let text = self.types.slot(Some(Type::Text));
                    let sides = [self.argument(atom, 0, text)?, self.argument(atom, 1, text)?];
                    let wanted = !negated;
                    Goal::Glob(Glob { sides, wanted })
                }
                ast::Goal::Atom { atom, negated } => self.atom(atom, *negated, &mut goals)?,
                ast::Goal::Compare(comparison, sides) => {
                    let (test, sides) = self.comparison(*comparison, sides)?;
                    Goal::Compare(test, sides)
                }
                ast::Goal::Aggregate(aggregate) => self.aggregate(aggregate, &mut goals)?,
            };
            goals.push(goal);
        }
        Ok(goals)
    }

    fn atom(&mut self, atom: &ast::Atom, negated: bool, goals: &mut Vec<Goal>) -> LoadResult<Goal> {
        let relation = self.names.find(atom)?;
        if relation.role == Some(Role::Output) {
            return atom.pos.fail(format!(
                "`{}` is an output, which rules cannot read; derive a relation of your own and use it in both rules",
                atom.name
            ));
        }
        let mut args = Vec::new();
        for (column, &ty) in relation.columns.iter().enumerate() {
            let expr = self.argument(atom, column, ty)?;
            args.push(self.operand(expr, atom.pos, ty, goals));
        }
        Ok(Goal::Atom(Atom {
            pos: atom.pos,
            table: relation.table,
            args,
            negated,
        }))
    }

    /// Adds the aggregate to `goals`, and returns the equation for its result.
    fn aggregate(&mut self, goal: &'a ast::Aggregate, goals: &mut Vec<Goal>) -> LoadResult<Goal> {
        let (fold, term, body) = (goal.fold, &goal.target, &goal.body);
        let first_local = self.vars.len();
        self.declare(std::slice::from_ref(term), body);
        let mut body = self.goals(body)?;
        let ty = self.types.slot((fold == Fold::Sum).then_some(Type::Int));
        let target = self.add_var("", term.pos, Some(ty));
        let value = self.typed(term, ty, &"a sum")?;
        body.push(equation(target, value));
        self.scope.retain(|_, var| *var < first_local);

        let mut group = Vec::new();
        body.iter().for_each(|goal| goal.collect_vars(&mut group));
        group.retain(|&var| var < first_local);
        group.sort_unstable();
        group.dedup();
        if group.len() + 2 > MAX_COLUMNS {
            let cause = "this aggregate shares too many variables with its rule";
            return term.pos.fail(cause);
        }
        let result = self.add_var("", term.pos, Some(ty));
        goals.push(Goal::Aggregate(Aggregate {
            fold,
            group,
            body,
            target,
            result,
        }));
        let written = self.typed(&goal.result, ty, &"the aggregate")?;
        Ok(equation(result, written))
    }

    fn comparison(&mut self, op: Comparison, sides: &[Term; 2]) -> LoadResult<(Test, [Expr; 2])> {
        let [left, right] = sides;
        let (left, ty) = self.term(left)?;
        let typed_var = self.add_var("", right.pos, Some(ty));
        let right = self.typed(right, ty, &"what it is compared with")?;
        Ok((Test::new(op, typed_var), [left, right]))
    }

    /// Makes `expr` an operand, if necessary by adding a goal that assigns it to a new variable.
    fn operand(&mut self, expr: Expr, pos: Pos, ty: Slot, goals: &mut Vec<Goal>) -> Operand {
        if let Expr::Operand(operand) = expr {
            return operand;
        }
        let var = self.add_var("", pos, Some(ty));
        goals.push(equation(var, expr));
        Operand::Var(var)
    }

    fn argument(&mut self, atom: &ast::Atom, column: usize, ty: Slot) -> LoadResult<Expr> {
        let place = format_args!("column {} of `{}`", column + 1, atom.name);
        self.typed(&atom.args[column], ty, &place)
    }

    /// Lowers a term that must have the type of `place`, which is `wanted`.
    fn typed(&mut self, term: &Term, wanted: Slot, place: &dyn Display) -> LoadResult<Expr> {
        let (expr, found) = self.term(term)?;
        self.unify(term, [found, wanted], place).map(|()| expr)
    }

    /// `slots` are the types of `term` and of `place`.
    fn unify(&mut self, term: &Term, slots: [Slot; 2], place: impl Display) -> LoadResult<()> {
        self.types.unify(slots).or_else(|types| {
            let subject = match &term.kind {
                TermKind::Variable(name) | TermKind::Constant(name) => format!("`{name}`"),
                _ => "this value".to_owned(),
            };
            let [found, wanted] = types.map(|ty| self.program.schema.type_name(ty));
            let cause = format!("{subject} has type {found}, but {place} has type {wanted}");
            term.pos.fail(cause)
        })
    }

    fn term(&mut self, term: &Term) -> LoadResult<(Expr, Slot)> {
        let constant = |cell| Expr::Operand(Operand::Const(cell));
        let (expr, ty) = match &term.kind {
            TermKind::Variable(name) => {
                let var = self.mention(name, term.pos);
                return Ok((Expr::var(var), self.vars[var].ty));
            }
            TermKind::Choose(comparison, sides) => {
                let (test, sides) = self.comparison(*comparison, sides)?;
                let ty = self.vars[test.typed_var].ty;
                return Ok((Expr::Choose(test, Box::new(sides)), ty));
            }
            TermKind::Constant(name) => {
                let constants = &self.program.schema.constants;
                let Some(&(_, ty, cell)) = constants.iter().find(|(known, ..)| known == name)
                else {
                    let hint = suggest(name, constants.iter().map(|(known, ..)| known.as_str()));
                    let usual = "; a variable starts with a capital, and text stands in quotes";
                    let hint = hint.as_deref().unwrap_or(usual);
                    return term.pos.fail(format!("unknown constant `{name}`{hint}"));
                };
                (constant(cell), ty)
            }
            TermKind::Int(int) => (constant(*int), Type::Int),
            TermKind::Text(pieces) => match &pieces[..] {
                [ast::Piece::Text(text)] => {
                    (constant(self.program.literals.intern(text)), Type::Text)
                }
                _ => (self.template(pieces)?, Type::Text),
            },
            TermKind::Arithmetic(operator, sides) => {
                let int = self.types.slot(Some(Type::Int));
                let mut side = |term| self.typed(term, int, &"an operand of arithmetic");
                let sides = Box::new([side(&sides[0])?, side(&sides[1])?]);
                (Expr::Arithmetic(*operator, sides), Type::Int)
            }
        };
        Ok((expr, self.types.slot(Some(ty))))
    }

    fn template(&mut self, written: &[ast::Piece]) -> LoadResult<Expr> {
        let mut pieces = Vec::new();
        for piece in written {
            pieces.push(match piece {
                ast::Piece::Text(text) => Piece::Text(text.clone()),
                ast::Piece::Hole(pos, name, radix) => {
                    let var = self.mention(name, *pos);
                    if *radix != Radix::Decimal {
                        let int = self.types.slot(Some(Type::Int));
                        let term = TermKind::Variable(name.clone()).at(*pos);
                        self.unify(&term, [self.vars[var].ty, int], "what `:x` or `:o` prints")?;
                    }
                    Piece::Hole(var, *radix)
                }
            });
        }
        Ok(Expr::Template(pieces))
    }
}

fn equation(var: Var, expr: Expr) -> Goal {
    Goal::Compare(Test::new(Comparison::Equal, var), [Expr::var(var), expr])
}
