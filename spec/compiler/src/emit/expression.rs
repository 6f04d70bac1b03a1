//! Resolves the names in an expression and turns it into Rust.
//!
//! The generated code reads the structure through `n: &Node`. Integers are `i128`, so that no sum
//! or product of fields can wrap around and pass a check.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Literal, TokenStream};
use quote::{format_ident, quote};

use super::{Emitter, method_name};
use crate::error::{Result, Span};
use crate::layout::model::{Computed, Format, Kind, Member, StructId};
use crate::syntax::ast::{Expr, ExprKind};

pub(super) type MemberId = (StructId, usize);

/// The context in which an expression is evaluated.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// The structure that `self` refers to.
    pub(super) this: StructId,
    /// The member whose value depends on the expression.
    pub(super) defines: Option<MemberId>,
}

impl From<StructId> for Scope {
    fn from(this: StructId) -> Self {
        Self {
            this,
            defines: None,
        }
    }
}

/// The structures and members that the expressions of a format refer to.
#[derive(Default)]
pub(super) struct References {
    /// The first reference from each structure to each named ancestor, keyed by (user, ancestor).
    pub(super) ancestors: BTreeMap<(StructId, StructId), Span>,
    reads: BTreeSet<(MemberId, MemberId)>,
    /// Counts reads of `self` and `$self`.
    pub(super) self_reads: usize,
}

impl References {
    pub(super) fn add_dependency(&mut self, member: MemberId, on: MemberId) {
        self.reads.insert((member, on));
    }

    pub(super) fn reject_cycles(&self, format: &Format) -> Result<()> {
        for &(start, _) in &self.reads {
            let mut seen = BTreeSet::new();
            let mut pending = vec![start];
            while let Some(member) = pending.pop() {
                let reads = self.reads.iter().filter(|(from, _)| *from == member);
                pending.extend(reads.map(|(_, to)| *to).filter(|to| seen.insert(*to)));
            }
            if seen.contains(&start) {
                return Err(format.structs[start.0].members[start.1].error("depends on itself"));
            }
        }
        Ok(())
    }
}

enum Value {
    Int(TokenStream),
    Bool(TokenStream),
    Bytes(TokenStream),
    Ints(TokenStream),
    Digest(TokenStream),
    View(TokenStream, StructId),
}

impl Emitter<'_> {
    pub(super) fn int(&mut self, scope: Scope, expr: &Expr) -> Result<TokenStream> {
        match self.value(scope, expr)? {
            Value::Int(code) => Ok(code),
            Value::Bool(code) => Ok(quote!(i128::from(#code))),
            _ => Err(expr.error(format!("`{expr}` is not a number"))),
        }
    }

    pub(super) fn bool(&mut self, scope: Scope, expr: &Expr) -> Result<TokenStream> {
        match self.value(scope, expr)? {
            Value::Int(code) => Ok(quote!((#code != 0))),
            Value::Bool(code) => Ok(code),
            _ => Err(expr.error(format!("`{expr}` is not a condition"))),
        }
    }

    /// Compiles the expression of a checksum.
    pub(super) fn digest(&mut self, scope: Scope, expr: &Expr) -> Result<TokenStream> {
        if let Value::Digest(code) = self.value(scope, expr)? {
            return Ok(code);
        }
        let code = self.int(scope, expr)?;
        Ok(quote!(rt::le_bytes::<32>(#code)))
    }

    fn bytes(&mut self, scope: Scope, expr: &Expr) -> Result<TokenStream> {
        match self.value(scope, expr)? {
            Value::Bytes(code) => Ok(code),
            _ => Err(expr.error(format!("`{expr}` is not bytes; try le32() or bytes()"))),
        }
    }

    fn value(&mut self, scope: Scope, expr: &Expr) -> Result<Value> {
        if let Some(value) = self.format.constant(expr)? {
            let value = Literal::i128_suffixed(value);
            return Ok(Value::Int(quote!((#value))));
        }
        Ok(match &expr.kind {
            ExprKind::Int(_) => unreachable!("a literal is a constant"),
            ExprKind::Text(text) => {
                let text = Literal::byte_string(text.as_bytes());
                Value::Bytes(quote!(#text.as_slice()))
            }
            ExprKind::Name(name) => {
                let (node, id) = self.structure(scope, name, &expr.span)?;
                let view = self.view_name(id);
                Value::View(quote!(#view::wrap(*#node)), id)
            }
            ExprKind::Member(owner, name) => self.member(scope, owner, name)?,
            ExprKind::Index(array, index) => {
                let index = self.int(scope, index)?;
                match self.value(scope, array)? {
                    Value::Bytes(code) => Value::Int(quote!(rt::byte_at(#code, #index))),
                    Value::Ints(code) => Value::Int(quote!(rt::int_at(#code, #index))),
                    _ => return Err(expr.error(format!("`{array}` is not an array of integers"))),
                }
            }
            ExprKind::Call(name, arguments) => self.call(scope, expr, name, arguments)?,
            ExprKind::Unary("!", a) => {
                let a = self.bool(scope, a)?;
                Value::Bool(quote!((!#a)))
            }
            ExprKind::Unary(op, a) => {
                let a = self.int(scope, a)?;
                Value::Int(match *op {
                    "~" => quote!(rt::not(#a)),
                    _ => quote!(i128::saturating_neg(#a)),
                })
            }
            ExprKind::Binary(op, a, b) => self.binary(scope, op, a, b)?,
            ExprKind::Choice(test, yes, no) => {
                let test = self.bool(scope, test)?;
                let (yes, no) = (self.int(scope, yes)?, self.int(scope, no)?);
                Value::Int(quote!((if #test { #yes } else { #no })))
            }
        })
    }

    fn binary(&mut self, scope: Scope, op: &str, a: &Expr, b: &Expr) -> Result<Value> {
        let operator: TokenStream = op.parse().expect("C and Rust share these operators");
        if matches!(op, "&&" | "||") {
            let (a, b) = (self.bool(scope, a)?, self.bool(scope, b)?);
            return Ok(Value::Bool(quote!((#a #operator #b))));
        }
        if matches!(op, "==" | "!=")
            && let Value::Bytes(a) = self.value(scope, a)?
        {
            let b = self.bytes(scope, b)?;
            return Ok(Value::Bool(quote!((#a #operator #b))));
        }
        let (a, b) = (self.int(scope, a)?, self.int(scope, b)?);
        let function = match op {
            "+" => quote!(i128::saturating_add),
            "-" => quote!(i128::saturating_sub),
            "*" => quote!(i128::saturating_mul),
            "/" => quote!(rt::div),
            "%" => quote!(rt::rem),
            "<<" => quote!(rt::shl),
            ">>" => quote!(rt::shr),
            "&" | "|" | "^" => return Ok(Value::Int(quote!((#a #operator #b)))),
            _ => return Ok(Value::Bool(quote!((#a #operator #b)))),
        };
        Ok(Value::Int(quote!(#function(#a, #b))))
    }

    /// Resolves `name` to this structure, or to the nearest one with that name on its path.
    fn structure(
        &mut self,
        scope: Scope,
        name: &str,
        span: &Span,
    ) -> Result<(TokenStream, StructId)> {
        let mut structs = self.format.structs.iter();
        match structs.position(|s| s.binding.as_deref() == Some(name)) {
            Some(id) if !self.format.lineage(scope.this).any(|own| own == id) => {
                let first_use = self.references.ancestors.entry((scope.this, id));
                first_use.or_insert_with(|| span.clone());
                let bit = super::paths::binding_bit(self.format, id);
                Ok((quote!(n.ancestor(#bit)), id))
            }
            None if name != "self" => Err(span.error(format!(
                "unknown name `{name}`: not a constant, `self`, or the `name=` of a structure"
            ))),
            _ => {
                self.references.self_reads += 1;
                Ok((quote!(n), scope.this))
            }
        }
    }

    fn member(&mut self, scope: Scope, owner: &Expr, name: &str) -> Result<Value> {
        let span = &owner.span;
        if let Some(place) = owner.as_name().and_then(|owner| owner.strip_prefix('$')) {
            let (node, _) = self.structure(scope, place, span)?;
            let value = match name {
                "id" => quote!(#node.place().id),
                "index" => quote!(#node.place().index),
                "offset" => quote!(#node.offset() as u64),
                "size" => quote!(#node.bytes().len() as u64),
                _ => return Err(span.error(format!("`${place}` has id, index, offset and size"))),
            };
            return Ok(Value::Int(quote!(i128::from(#value))));
        }
        let Value::View(view, id) = self.value(scope, owner)? else {
            return Err(span.error(format!("`{owner}` is not a structure")));
        };
        let structs = &self.format.structs;
        let missing = || span.error(format!("`{}` has no member `{name}`", structs[id].name));
        let found = self.format.member(id, name).ok_or_else(missing)?;
        if let Some(defined) = scope.defines {
            self.references.add_dependency(defined, found);
        }
        let method = method_name(name);
        read(&structs[found.0].members[found.1], quote!(#view.#method()))
            .ok_or_else(|| span.error(format!("`{name}` cannot be read in an expression")))
    }

    fn call(&mut self, scope: Scope, call: &Expr, name: &str, arguments: &[Expr]) -> Result<Value> {
        let function = format_ident!("{}", name.replace('$', "_"));
        let parts = |emitter: &mut Self, parts: &[Expr]| {
            let parts = parts.iter().map(|part| emitter.bytes(scope, part));
            let parts = parts.collect::<Result<Vec<_>>>()?;
            Ok(quote!(&[#(#parts),*]))
        };
        Ok(match (name, arguments) {
            ("bytes", [from, to]) => {
                let (from, to) = (self.int(scope, from)?, self.int(scope, to)?);
                self.references.self_reads += 1;
                Value::Bytes(quote!(rt::slice(n.bytes(), #from, #to)))
            }
            ("le16" | "le32" | "le64" | "be32", [value]) => {
                let value = self.int(scope, value)?;
                Value::Bytes(quote!(rt::#function(#value).as_slice()))
            }
            ("le32_at", [offset]) => {
                let offset = self.int(scope, offset)?;
                self.references.self_reads += 1;
                Value::Int(quote!(rt::le32_at(n.bytes(), #offset)))
            }
            ("is_zero", [bytes]) => {
                let bytes = self.bytes(scope, bytes)?;
                Value::Bool(quote!(rt::is_zero(#bytes)))
            }
            ("count_ones", [bytes]) => {
                let bytes = self.bytes(scope, bytes)?;
                Value::Int(quote!(rt::count_ones(#bytes)))
            }
            ("find", [bytes, byte]) => {
                let (bytes, byte) = (self.bytes(scope, bytes)?, self.int(scope, byte)?);
                Value::Int(quote!(rt::find(#bytes, #byte)))
            }
            ("crc16" | "crc32" | "crc32c", [seed, data @ ..]) => {
                let (seed, data) = (self.int(scope, seed)?, parts(self, data)?);
                Value::Int(quote!(rt::#function(#seed, #data)))
            }
            ("xxhash64", data) => {
                let data = parts(self, data)?;
                Value::Int(quote!(rt::xxhash64(#data)))
            }
            ("sha256" | "blake2b", data) => {
                let data = parts(self, data)?;
                Value::Digest(quote!(rt::#function(#data)))
            }
            _ => {
                let count = arguments.len();
                return Err(call.error(format!("no function `{name}` takes {count} arguments")));
            }
        })
    }
}

/// The value of `member` in an expression, given a call to its accessor.
fn read(member: &Member, call: TokenStream) -> Option<Value> {
    let whole = match member.fixed {
        Some(_) => call.clone(),
        None => quote!(#call.unwrap_or_default()),
    };
    Some(match &member.kind {
        Kind::Int(_, Some(names)) if names.are_flags => {
            Value::Int(quote!(i128::from(#call.bits())))
        }
        Kind::Int(_, Some(_)) => Value::Int(quote!(i128::from(#call.0))),
        Kind::Computed(_, Computed::Bool) => Value::Bool(call),
        Kind::Int(..) | Kind::Split { .. } | Kind::Computed(..) => {
            Value::Int(quote!(i128::from(#call)))
        }
        Kind::Ints(int, _) if int.width == 1 => Value::Bytes(whole),
        Kind::Ints(..) => Value::Ints(whole),
        Kind::Object(ty, _) if member.fixed.is_some() => Value::View(call, *ty),
        Kind::Object(..) | Kind::Objects(..) => return None,
    })
}
