//! Arithmetic, comparisons and templates.

use std::fmt::Write;

use super::{Machine, value};
use crate::ir::{Expr, Operand, Piece, Test, Var};
use crate::schema::{Cell, opaque_payload};
use crate::syntax::ast::{Arithmetic, Comparison, Radix};
use crate::{Cause, Type, Value};

/// A template stops growing at about this length, so that no single one can exhaust memory.
const MAX_TEXT_LEN: usize = 1 << 20;
const BYTES_PER_ROW: u64 = 64;

/// The exact result, if there is one and it fits.
fn calculate(operator: Arithmetic, a: Cell, b: Cell) -> Option<Cell> {
    let distance = || (b >= 0).then(|| b.min(127));
    match operator {
        Arithmetic::Add => a.checked_add(b),
        Arithmetic::Subtract => a.checked_sub(b),
        Arithmetic::Multiply => a.checked_mul(b),
        Arithmetic::Divide => a.checked_div(b),
        Arithmetic::Remainder => a.checked_rem(b),
        Arithmetic::And => Some(a & b),
        Arithmetic::Or => Some(a | b),
        Arithmetic::Xor => Some(a ^ b),
        Arithmetic::ShiftLeft => distance()
            .filter(|&by| a == 0 || (by == b && (a << by) >> by == a))
            .map(|by| a << by),
        Arithmetic::ShiftRight => distance().map(|by| a >> by),
    }
}

impl<E> Machine<'_, E> {
    fn type_of(&self, var: Var) -> Type {
        self.program.rules[self.rule].types[var]
    }

    #[inline]
    pub(super) fn operand(&self, operand: Operand) -> Cell {
        match operand {
            Operand::Var(var) => self.registers[var],
            Operand::Const(cell) => cell,
        }
    }

    /// `None` if the arithmetic has no result.
    pub(super) fn eval(&mut self, expr: &Expr) -> Result<Option<Cell>, Cause<E>> {
        Ok(match expr {
            Expr::Operand(operand) => Some(self.operand(*operand)),
            Expr::Arithmetic(operator, sides) => self
                .eval_both(sides)?
                .and_then(|[a, b]| calculate(*operator, a, b)),
            Expr::Choose(test, sides) => {
                self.charge(1)?;
                self.eval_both(sides)?
                    .map(|[a, b]| self.choose(*test, a, b))
            }
            Expr::Template(pieces) => {
                self.render(pieces)?;
                let rows = self.buffer.len() as u64 / BYTES_PER_ROW + 1;
                self.charge(rows + pieces.len() as u64)?;
                self.charge_rows(rows)?;
                Some(self.texts.intern(self.buffer))
            }
        })
    }

    #[inline(always)]
    pub(super) fn eval_both(&mut self, sides: &[Expr; 2]) -> Result<Option<[Cell; 2]>, Cause<E>> {
        if let [Expr::Operand(a), Expr::Operand(b)] = sides {
            return Ok(Some([self.operand(*a), self.operand(*b)]));
        }
        let values = self.eval(&sides[0])?.zip(self.eval(&sides[1])?);
        Ok(values.map(Into::into))
    }

    /// Evaluates a column of an output row. It costs no steps, so it works past the limit.
    pub(super) fn output(&mut self, expr: &Expr, ty: Type) -> Result<Value<'static>, Cause<E>> {
        match expr {
            Expr::Template(pieces) => self.render(pieces).map(|()| self.buffer.clone().into()),
            Expr::Operand(operand) => Ok(value(&self.texts, ty, self.operand(*operand))),
            Expr::Arithmetic(..) | Expr::Choose(..) => {
                unreachable!("a head's arithmetic is moved to its body")
            }
        }
    }

    #[inline]
    pub(super) fn passes(&self, test: Test, a: Cell, b: Cell) -> bool {
        let order = || match self.type_of(test.typed_var) {
            Type::Text => self.texts.get(a).cmp(self.texts.get(b)),
            Type::Int | Type::Opaque(_) => a.cmp(&b),
        };
        match test.comparison {
            Comparison::Equal => a == b,
            Comparison::Unequal => a != b,
            Comparison::Less => order().is_lt(),
            Comparison::AtMost => order().is_le(),
            Comparison::Greater => order().is_gt(),
            Comparison::AtLeast => order().is_ge(),
        }
    }

    pub(super) fn choose(&self, test: Test, a: Cell, b: Cell) -> Cell {
        if self.passes(test, a, b) { a } else { b }
    }

    /// Leaves the template's text in `buffer`.
    fn render(&mut self, pieces: &[Piece]) -> Result<(), Cause<E>> {
        self.buffer.clear();
        for piece in pieces {
            match *piece {
                _ if self.buffer.len() > MAX_TEXT_LEN => break,
                Piece::Text(ref text) => self.buffer.push_str(text),
                Piece::Hole(var, radix) => {
                    let cell = self.registers[var];
                    match self.type_of(var) {
                        Type::Int => push_int(self.buffer, cell, radix),
                        Type::Text => self.buffer.push_str(self.texts.get(cell)),
                        ty @ Type::Opaque(_) => self
                            .host
                            .format(ty, opaque_payload(cell), self.buffer)
                            .map_err(Cause::Host)?,
                    }
                }
            }
        }
        Ok(())
    }
}

fn push_int(out: &mut String, int: i128, radix: Radix) {
    let (sign, size) = (if int < 0 { "-" } else { "" }, int.unsigned_abs());
    match radix {
        Radix::Decimal => write!(out, "{int}"),
        Radix::Hex => write!(out, "{sign}{size:x}"),
        Radix::Octal => write!(out, "{sign}{size:o}"),
    }
    .expect("a String takes any text");
}
