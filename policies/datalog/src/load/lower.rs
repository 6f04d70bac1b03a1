//! Resolves a rule's names, infers its types, and gives each computed argument a variable.

use super::clause::{Atom, Clause, Goal, Variable};
use super::names::{GLOB, Names, Owner, check_arity, suggest};
use super::types::{Slot, Types};
use crate::error::{LoadResult, Pos};
use crate::ir::{Expr, Operand, Piece, Test, Var};
use crate::schema::Role;
use crate::syntax::ast::{self, Comparison, Fold, Radix, Term, TermKind};
use crate::{Program, Type};

pub(super) fn lower(
    rule: &ast::Rule,
    names: &Names,
    types: &mut Types,
    program: &mut Program,
) -> LoadResult<Clause> {
    let mut lowering = Lowering {
        names,
        types,
        program,
        vars: Vec::new(),
        scope: Default::default(),
    };
    lowering.declare(&rule.head.args, &rule.body);
    let relation = names.find(&rule.head)?;
    let is_output = matches!(relation.owner, Owner::Host(Role::Output));
    let mut body = lowering.goals(&rule.body)?;
    let mut head = Vec::new();
    for (column, &ty) in relation.columns.iter().enumerate() {
        head.push(match lowering.argument(&rule.head, column, ty)? {
            template @ Expr::Template(_) if is_output => template,
            expr => Expr::Operand(lowering.operand(expr, rule.head.pos, ty, &mut body)),
        });
    }
    let vars = lowering.vars;
    if let Some(Variable { name, pos, .. }) =
        vars.iter().find(|var| var.uses == 1 && !var.is_wildcard())
    {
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
    fn add_var(&mut self, name: &str, pos: Pos, ty: Slot) -> Var {
        self.vars.push(Variable {
            name: name.to_owned(),
            pos,
            uses: 0,
            ty,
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
                ast::Goal::Aggregate { result, .. } => std::slice::from_ref(result),
            };
            self.declare(terms, &[]);
        }
    }

    fn declare_name(&mut self, name: &'a str, pos: Pos) {
        if name != "_" && !self.scope.contains_key(name) {
            let ty = self.types.slot(None);
            let var = self.add_var(name, pos, ty);
            self.scope.insert(name, var);
        }
    }

    fn mention(&mut self, name: &str, pos: Pos) -> Var {
        let var = self.scope.get(name).copied().unwrap_or_else(|| {
            let ty = self.types.slot(None);
            self.add_var(name, pos, ty)
        });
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
                    Goal::Glob {
                        sides,
                        wanted: !negated,
                    }
                }
                ast::Goal::Atom { atom, negated } => self.atom(atom, *negated, &mut goals)?,
                ast::Goal::Compare(comparison, sides) => {
                    let (test, sides) = self.comparison(*comparison, sides)?;
                    Goal::Compare(test, sides)
                }
                ast::Goal::Aggregate {
                    result,
                    fold,
                    target,
                    body,
                } => {
                    let (aggregate, var) = self.aggregate(*fold, target, body)?;
                    goals.push(aggregate);
                    let place = || "the aggregate".to_owned();
                    equation(var, self.typed(result, self.vars[var].ty, place)?)
                }
            };
            goals.push(goal);
        }
        Ok(goals)
    }

    fn atom(&mut self, atom: &ast::Atom, negated: bool, goals: &mut Vec<Goal>) -> LoadResult<Goal> {
        let relation = self.names.find(atom)?;
        if matches!(relation.owner, Owner::Host(Role::Output)) {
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

    /// The aggregate, and the variable that takes its result.
    fn aggregate(
        &mut self,
        fold: Fold,
        term: &'a Term,
        body: &'a [ast::Goal],
    ) -> LoadResult<(Goal, Var)> {
        let first_local = self.vars.len();
        self.declare(std::slice::from_ref(term), body);
        let mut body = self.goals(body)?;
        let ty = self.types.slot((fold == Fold::Sum).then_some(Type::Int));
        let target = self.add_var("", term.pos, ty);
        let value = self.typed(term, ty, || "a sum".to_owned())?;
        body.push(equation(target, value));
        self.scope.retain(|_, var| *var < first_local);

        let mut group = Vec::new();
        body.iter().for_each(|goal| goal.collect_vars(&mut group));
        group.retain(|&var| var < first_local);
        group.sort_unstable();
        group.dedup();
        let cause = "this aggregate shares too many variables with its rule";
        check_width(group.len() + 2, term.pos, cause)?;
        let result = self.add_var("", term.pos, ty);
        let goal = Goal::Aggregate {
            fold,
            group,
            body,
            target,
            result,
        };
        Ok((goal, result))
    }

    fn comparison(
        &mut self,
        comparison: Comparison,
        [left, right]: &[Term; 2],
    ) -> LoadResult<(Test, [Expr; 2])> {
        let (left, ty) = self.term(left)?;
        let typed_var = self.add_var("", right.pos, ty);
        let right = self.typed(right, ty, || "what it is compared with".to_owned())?;
        Ok((Test::new(comparison, typed_var), [left, right]))
    }

    /// Makes `expr` an operand, if necessary by adding a goal that assigns it to a new variable.
    fn operand(&mut self, expr: Expr, pos: Pos, ty: Slot, goals: &mut Vec<Goal>) -> Operand {
        if let Expr::Operand(operand) = expr {
            return operand;
        }
        let var = self.add_var("", pos, ty);
        goals.push(equation(var, expr));
        Operand::Var(var)
    }

    fn argument(&mut self, atom: &ast::Atom, column: usize, ty: Slot) -> LoadResult<Expr> {
        self.typed(&atom.args[column], ty, || {
            format!("column {} of `{}`", column + 1, atom.name)
        })
    }

    fn typed(&mut self, term: &Term, wanted: Slot, place: impl Fn() -> String) -> LoadResult<Expr> {
        let (expr, found) = self.term(term)?;
        let name = match &term.kind {
            TermKind::Variable(name) | TermKind::Constant(name) => Some(name.as_str()),
            _ => None,
        };
        self.unify(term.pos, name, found, wanted, place)?;
        Ok(expr)
    }

    fn unify(
        &mut self,
        pos: Pos,
        name: Option<&str>,
        found: Slot,
        wanted: Slot,
        place: impl Fn() -> String,
    ) -> LoadResult<()> {
        self.types.unify(found, wanted).or_else(|(found, wanted)| {
            let subject = name.map_or("this value".to_owned(), |name| format!("`{name}`"));
            let [found, wanted] = [found, wanted].map(|ty| self.program.schema.type_name(ty));
            pos.fail(format!(
                "{subject} has type {found}, but {} has type {wanted}",
                place()
            ))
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
                return Ok((
                    Expr::Choose(test, Box::new(sides)),
                    self.vars[test.typed_var].ty,
                ));
            }
            TermKind::Constant(name) => {
                let constants = &self.program.schema.constants;
                let Some(&(_, ty, cell)) = constants.iter().find(|(known, ..)| known == name)
                else {
                    let hint = suggest(name, constants.iter().map(|(known, ..)| known.as_str()));
                    let hint = hint
                        .as_deref()
                        .unwrap_or("; a variable starts with a capital, and text stands in quotes");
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
                let place = || "an operand of arithmetic".to_owned();
                let sides = [
                    self.typed(&sides[0], int, place)?,
                    self.typed(&sides[1], int, place)?,
                ];
                (Expr::Arithmetic(*operator, Box::new(sides)), Type::Int)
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
                        self.unify(*pos, Some(name), self.vars[var].ty, int, || {
                            "what `:x` or `:o` prints".to_owned()
                        })?;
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

/// Rejects an internal table that would have more columns than a relation may.
pub(super) fn check_width(columns: usize, pos: Pos, cause: &str) -> LoadResult<()> {
    if columns > crate::schema::MAX_COLUMNS {
        pos.fail(cause)
    } else {
        Ok(())
    }
}
