//! C expressions, without assignment, casts or pointers.

use super::ast::{Expr, ExprKind};
use super::cursor::Cursor;
use super::lex::Kind;
use crate::error::Result;

/// The binary operators, from the lowest precedence to the highest.
const BINARY: &[&[&str]] = &[
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", "<=", ">", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];

pub(super) fn parse(cursor: &mut Cursor<'_>) -> Result<Expr> {
    let test = binary(cursor, 0)?;
    if !cursor.eat("?") {
        return Ok(test);
    }
    let yes = parse(cursor)?;
    cursor.expect(":")?;
    let no = parse(cursor)?;
    let span = test.span.clone();
    let kind = ExprKind::Choice(test.into(), yes.into(), no.into());
    Ok(Expr { span, kind })
}

fn binary(cursor: &mut Cursor<'_>, level: usize) -> Result<Expr> {
    let Some(operators) = BINARY.get(level) else {
        return unary(cursor);
    };
    let mut left = binary(cursor, level + 1)?;
    while let Some(op) = operators.iter().find(|op| cursor.eat(op)) {
        let right = binary(cursor, level + 1)?;
        let span = left.span.clone();
        left = Expr::new(&span, ExprKind::Binary(op, left.into(), right.into()));
    }
    Ok(left)
}

fn unary(cursor: &mut Cursor<'_>) -> Result<Expr> {
    let span = cursor.span();
    if let Some(op) = ["!", "~", "-"].into_iter().find(|op| cursor.eat(op)) {
        let kind = ExprKind::Unary(op, unary(cursor)?.into());
        return Ok(Expr { span, kind });
    }
    let mut value = primary(cursor)?;
    loop {
        let kind = if cursor.eat(".") {
            ExprKind::Member(value.into(), cursor.name("a member's name")?)
        } else if cursor.eat("[") {
            let index = parse(cursor)?;
            cursor.expect("]")?;
            ExprKind::Index(value.into(), index.into())
        } else {
            return Ok(value);
        };
        value = Expr::new(&span, kind);
    }
}

fn primary(cursor: &mut Cursor<'_>) -> Result<Expr> {
    let span = cursor.span();
    if cursor.eat("(") {
        let inner = parse(cursor)?;
        cursor.expect(")")?;
        return Ok(inner);
    }
    let _ = cursor.eat("struct") || cursor.eat("enum");
    let mut kind = match cursor.peek(0).map(|token| &token.kind) {
        Some(Kind::Int(value)) => ExprKind::Int(*value),
        Some(Kind::Text(text)) => ExprKind::Text(text.clone()),
        Some(Kind::Name(name)) => ExprKind::Name(name.clone()),
        _ => return Err(cursor.expected("an expression")),
    };
    cursor.advance();
    if let ExprKind::Name(name) = &kind
        && cursor.eat("(")
    {
        kind = ExprKind::Call(name.clone(), cursor.list(")", parse)?);
    }
    Ok(Expr { span, kind })
}
