//! Writes the Rust module: constants, typed views, editors, and the tables behind reflection.

mod checks;
mod editors;
mod expression;
mod names;
mod paths;
mod tables;
mod views;

use heck::{ToShoutySnakeCase, ToUpperCamelCase};
use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote};

use crate::error::Result;
use crate::layout::model::{Format, Int, StructId};
use expression::References;

/// Generates the code of a format, and records what its expressions refer to.
struct Emitter<'a> {
    format: &'a Format,
    references: References,
}

pub(crate) fn module(format: &Format) -> Result<String> {
    let mut emitter = Emitter {
        format,
        references: References::default(),
    };
    let ids = 0..format.structs.len();
    let mut items = vec![names::constants(format), names::types(format)?];
    for id in ids.clone() {
        items.extend([emitter.view(id)?, emitter.editor(id), emitter.table(id)?]);
    }
    emitter.references.reject_cycles(format)?;
    // These depend on the expressions of all the structures, so the tables refer to them by name.
    for (id, bindings) in paths::check(format, &emitter.references)?
        .iter()
        .enumerate()
    {
        let name = emitter.static_name(id, "REQUIRED_BINDINGS");
        items.push(quote!(const #name: u64 = #bindings;));
    }
    let all = ids.map(|id| emitter.table_name(id));
    let code = quote! {
        use crate::runtime as rt;
        #(#items)*
        /// Every type of this format, for reflection.
        pub static FORMAT: rt::Format = rt::Format { types: &[#(&#all),*] };
    };
    let file = syn::parse2(code).expect("the emitter writes valid Rust");
    Ok(prettyplease::unparse(&file))
}

impl Emitter<'_> {
    fn view_name(&self, id: StructId) -> Ident {
        type_name(&self.format.structs[id].name)
    }

    /// The static that describes a structure (`TYPE`), or one of its lists, such as `MEMBERS`.
    fn static_name(&self, id: StructId, suffix: &str) -> Ident {
        let name = self.format.structs[id].name.to_shouty_snake_case();
        format_ident!("{name}_{suffix}")
    }

    fn table_name(&self, id: StructId) -> Ident {
        self.static_name(id, "TYPE")
    }

    /// The entry of a member in its structure's table.
    fn member_entry(&self, id: StructId, index: usize) -> TokenStream {
        let members = self.static_name(id, "MEMBERS");
        quote!(&#members[#index])
    }
}

fn type_name(c_name: &str) -> Ident {
    format_ident!("{}", c_name.to_upper_camel_case())
}

/// Converts a C name to a Rust identifier, which is raw if the name is a keyword.
fn method_name(name: &str) -> Ident {
    syn::parse_str(name).unwrap_or_else(|_| Ident::new_raw(name, Span::call_site()))
}

/// The Rust type of `int`.
fn rust_int(int: Int) -> Ident {
    format_ident!("{}{}", if int.signed { "i" } else { "u" }, int.width * 8)
}

/// Writes the runtime's description of the integer.
impl ToTokens for Int {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let (width, big_endian, signed) = (self.width, self.big_endian, self.signed);
        tokens.extend(quote!(rt::Int { width: #width, big_endian: #big_endian, signed: #signed }));
    }
}

fn option(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or(quote!(None), |value| quote!(Some(#value)))
}
