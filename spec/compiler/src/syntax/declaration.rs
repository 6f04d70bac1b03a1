//! Structures, enumerations and annotations.

use super::ast::{Annotation, BodyItem, EnumDecl, Item, Length, MemberDecl, StructDecl};
use super::cursor::Cursor;
use super::expression;
use crate::error::Result;

pub(super) fn items(cursor: &mut Cursor<'_>) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    while !cursor.is_done() {
        if cursor.eat(";") {
            continue;
        }
        let is_typedef = cursor.eat("typedef");
        if cursor.peek_is(0, "FSSTRUCT") || cursor.peek_is(0, "FSSUPER") {
            items.push(Item::Struct(structure(cursor, is_typedef)?));
        } else if cursor.peek_is(0, "enum") && !is_typedef {
            items.push(Item::Enum(enumeration(cursor)?));
        } else if cursor.peek_is(0, "struct") || is_typedef {
            skip_declaration(cursor)?;
        } else if cursor.peek_is(1, "(") {
            items.push(Item::Annotation(annotation(cursor)?));
        } else {
            return Err(cursor.expected("a structure, an enum or an annotation"));
        }
    }
    Ok(items)
}

/// Skips a declaration without an annotation, which describes nothing on disk.
fn skip_declaration(cursor: &mut Cursor<'_>) -> Result<()> {
    let mut depth = 0;
    while depth > 0 || !cursor.eat(";") {
        if cursor.is_done() {
            return Err(cursor.expected("`;`"));
        }
        depth += i32::from(cursor.peek_is(0, "{")) - i32::from(cursor.peek_is(0, "}"));
        cursor.advance();
    }
    Ok(())
}

fn annotation(cursor: &mut Cursor<'_>) -> Result<Annotation> {
    let span = cursor.span();
    let keyword = cursor.name("an annotation")?;
    cursor.expect("(")?;
    let arguments = cursor.list(")", |cursor| {
        let key = cursor.name("an argument as `key=value`")?;
        cursor.expect("=")?;
        Ok((key, expression::parse(cursor)?))
    })?;
    Ok(Annotation {
        span,
        keyword,
        arguments,
    })
}

fn structure(cursor: &mut Cursor<'_>, is_typedef: bool) -> Result<StructDecl> {
    let head = annotation(cursor)?;
    let parse_name = |cursor: &mut Cursor<'_>| cursor.name("the structure's name");
    let tag = (!is_typedef).then(|| parse_name(cursor)).transpose()?;
    cursor.expect("{")?;
    let mut body = Vec::new();
    while !cursor.eat("}") {
        if cursor.eat(";") {
            continue;
        }
        body.push(if cursor.peek_is(1, "(") {
            BodyItem::Annotation(annotation(cursor)?)
        } else {
            BodyItem::Members(members(cursor)?)
        });
    }
    let c_name = tag.as_ref().map(|tag| format!("struct {tag}"));
    let name = tag.map_or_else(|| parse_name(cursor), Ok)?;
    let c_name = c_name.unwrap_or_else(|| name.clone());
    cursor.expect(";")?;
    Ok(StructDecl {
        name,
        c_name,
        head,
        body,
    })
}

fn members(cursor: &mut Cursor<'_>) -> Result<Vec<MemberDecl>> {
    cursor.eat("struct");
    let ty = cursor.name("a member or an annotation")?;
    cursor.list(";", |cursor| {
        let span = cursor.span();
        let name = cursor.name("the member's name")?;
        let length = if !cursor.eat("[") {
            Length::Single
        } else if cursor.eat("]") {
            Length::Flexible
        } else {
            let length = expression::parse(cursor)?;
            cursor.expect("]")?;
            Length::Fixed(length)
        };
        Ok(MemberDecl {
            span,
            ty: ty.clone(),
            name,
            length,
        })
    })
}

fn enumeration(cursor: &mut Cursor<'_>) -> Result<EnumDecl> {
    cursor.expect("enum")?;
    let name = cursor.name("the enum's name")?;
    cursor.expect("{")?;
    let values = cursor.list("}", |cursor| {
        let span = cursor.span();
        let name = cursor.name("a constant's name")?;
        let value = cursor.eat("=").then(|| expression::parse(cursor));
        Ok((span, name, value.transpose()?))
    })?;
    cursor.expect(";")?;
    Ok(EnumDecl { name, values })
}
