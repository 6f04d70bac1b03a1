//! Writes the Rust module: constants, typed views, editors, and the tables behind reflection.

mod checks;
mod editors;
mod expression;
mod names;
mod paths;
mod tables;
mod views;

use heck::{ToShoutySnakeCase, ToUpperCamelCase};
use proc_macro2::{Ident, Literal, Span, TokenStream};
use quote::{format_ident, quote};

use crate::error::Result;
use crate::layout::model::{Format, Int, StructId};
use expression::Uses;

/// A format being written out, and what its expressions have referred to so far.
struct Emitter<'a> {
    format: &'a Format,
    uses: Uses,
}

pub(crate) fn module(format: &Format) -> Result<String> {
    let mut emitter = Emitter {
        format,
        uses: Uses::default(),
    };
    let ids = 0..format.structs.len();
    let mut items = vec![names::constants(format), names::types(format)?];
    let mut parts = Vec::new();
    for id in ids.clone() {
        items.push(emitter.view(id)?);
        items.push(emitter.editor(id));
        parts.push(emitter.table(id)?);
    }
    emitter.uses.refuse_cycles(format)?;
    let needs = paths::check(format, &emitter.uses)?;
    let tables = ids
        .clone()
        .zip(parts)
        .map(|(id, part)| emitter.finish_table(id, part, needs[id]));
    let tables: Vec<_> = tables.collect();
    let all = ids.map(|id| emitter.table_name(id));
    let code = quote! {
        use crate::runtime as rt;
        #(#items)*
        #(#tables)*
        /// Every type of this format, for reflection.
        pub static FORMAT: rt::Format = rt::Format { types: &[#(&#all),*] };
    };
    Ok(prettyplease::unparse(
        &syn::parse2(code).expect("the emitter writes valid Rust"),
    ))
}

impl Emitter<'_> {
    fn view_name(&self, id: StructId) -> Ident {
        type_name(&self.format.structs[id].name)
    }

    fn table_name(&self, id: StructId) -> Ident {
        format_ident!(
            "{}_TYPE",
            self.format.structs[id].name.to_shouty_snake_case()
        )
    }

    fn members_name(&self, id: StructId) -> Ident {
        format_ident!(
            "{}_MEMBERS",
            self.format.structs[id].name.to_shouty_snake_case()
        )
    }

    fn pointers_name(&self, id: StructId) -> Ident {
        format_ident!(
            "{}_POINTERS",
            self.format.structs[id].name.to_shouty_snake_case()
        )
    }

    fn checks_name(&self, id: StructId) -> Ident {
        format_ident!(
            "{}_CHECKS",
            self.format.structs[id].name.to_shouty_snake_case()
        )
    }

    /// The entry of a member in its structure's table.
    fn member_entry(&self, id: StructId, index: usize) -> TokenStream {
        let (members, index) = (self.members_name(id), number(index));
        quote!(&#members[#index])
    }
}

fn type_name(c_name: &str) -> Ident {
    format_ident!("{}", c_name.to_upper_camel_case())
}

/// A C name as a Rust one, keywords included.
fn method_name(name: &str) -> Ident {
    syn::parse_str(name).unwrap_or_else(|_| Ident::new_raw(name, Span::call_site()))
}

fn number(value: usize) -> Literal {
    Literal::usize_unsuffixed(value)
}

/// The Rust type that holds `int`.
fn rust_int(int: Int) -> Ident {
    format_ident!("{}{}", if int.signed { "i" } else { "u" }, int.width * 8)
}

/// `int` as the runtime describes it.
fn runtime_int(int: Int) -> TokenStream {
    let Int {
        big_endian, signed, ..
    } = int;
    let width = number(int.width);
    quote!(rt::Int { width: #width, big_endian: #big_endian, signed: #signed })
}

fn option(value: Option<TokenStream>) -> TokenStream {
    value.map_or(quote!(None), |value| quote!(Some(#value)))
}
