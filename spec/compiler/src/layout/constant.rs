//! Evaluates constant expressions.

use super::arguments::element;
use super::model::{Element, Format};
use crate::error::Result;
use crate::syntax::ast::{Expr, ExprKind};

impl Format {
    /// The value of `expr`, or `None` if it depends on the disk.
    pub(crate) fn constant(&self, expr: &Expr) -> Result<Option<i128>> {
        Ok(match &expr.kind {
            ExprKind::Int(value) => Some((*value).into()),
            ExprKind::Name(name) => self.enum_value(name).map(i128::from),
            ExprKind::Call(name, arguments) if name == "sizeof" || name == "offsetof" => {
                Some(self.size_or_offset(expr, name, arguments)? as i128)
            }
            ExprKind::Unary(op, a) => self.constant(a)?.map(|a| match *op {
                "!" => (a == 0).into(),
                "~" => a ^ i128::from(u64::MAX),
                _ => -a,
            }),
            ExprKind::Binary(op, a, b) => match (self.constant(a)?, self.constant(b)?) {
                (Some(a), Some(b)) => {
                    let undefined = || expr.error(format!("`{expr}` has no value"));
                    Some(binary(op, a, b).ok_or_else(undefined)?)
                }
                _ => None,
            },
            ExprKind::Choice(test, yes, no) => match self.constant(test)? {
                Some(0) => self.constant(no)?,
                Some(_) => self.constant(yes)?,
                None => None,
            },
            _ => None,
        })
    }

    pub(super) fn required_constant<T: TryFrom<i128>>(&self, expr: &Expr) -> Result<T> {
        let error = |what| expr.error(format!("`{expr}` is {what}"));
        let value = self.constant(expr)?;
        let value = value.ok_or_else(|| error("not a constant"))?;
        T::try_from(value).map_err(|_| error("out of range"))
    }

    /// Evaluates `sizeof(type)` and `offsetof(type, member)`. As in C, a base does not count.
    fn size_or_offset(&self, call: &Expr, function: &str, arguments: &[Expr]) -> Result<usize> {
        let span = &call.span;
        let names: Option<Vec<_>> = arguments.iter().map(Expr::as_name).collect();
        let (ty, member) = match (function, names.as_deref()) {
            ("sizeof", Some([ty])) => (*ty, None),
            ("offsetof", Some([ty, member])) => (*ty, Some(*member)),
            _ => return Err(span.error("write `sizeof(type)` or `offsetof(type, member)`")),
        };
        let id = match (element(self, ty, span)?, member) {
            (Element::Struct(id), _) => id,
            (Element::Int(int), None) => return Ok(int.width),
            (Element::Int(_), Some(_)) => return Err(span.error(format!("`{ty}` has no members"))),
        };
        let start = self.base(id).and_then(|base| self.structs[base].fixed);
        let end = match member {
            None => (self.structs[id].fixed).ok_or_else(|| format!("`{ty}` is not complete here")),
            Some(member) => (self.structs[id].members.iter())
                .find_map(|m| m.fixed.filter(|_| m.name == member))
                .map(|(offset, _)| offset)
                .ok_or_else(|| format!("`{ty}` has no C member `{member}`")),
        };
        Ok(end.map_err(|cause| span.error(cause))? - start.unwrap_or(0))
    }
}

fn binary(op: &str, a: i128, b: i128) -> Option<i128> {
    let shift = || u32::try_from(b).ok().filter(|bits| *bits < 64);
    Some(match op {
        "+" => a.checked_add(b)?,
        "-" => a.checked_sub(b)?,
        "*" => a.checked_mul(b)?,
        "/" => a.checked_div(b)?,
        "%" => a.checked_rem(b)?,
        "<<" => a.checked_mul(1 << shift()?)?,
        ">>" => a >> shift()?,
        "&" => a & b,
        "|" => a | b,
        "^" => a ^ b,
        "==" => (a == b).into(),
        "!=" => (a != b).into(),
        "<" => (a < b).into(),
        "<=" => (a <= b).into(),
        ">" => (a > b).into(),
        ">=" => (a >= b).into(),
        "&&" => (a != 0 && b != 0).into(),
        "||" => (a != 0 || b != 0).into(),
        _ => return None,
    })
}
