//! Constants, flag sets and enumerations.

use proc_macro2::{Ident, Literal, TokenStream};
use quote::{format_ident, quote};

use super::type_name;
use crate::error::Result;
use crate::layout::model::{Enum, Format, Kind, Names};

pub(super) fn constants(format: &Format) -> TokenStream {
    let constants = format.constants.iter().map(|(name, value)| {
        let ty = if *value < 0 { quote!(i64) } else { quote!(u64) };
        let (name, value) = (format_ident!("{name}"), Literal::i128_unsuffixed(*value));
        quote!(pub const #name: #ty = #value;)
    });
    constants.collect()
}

/// An enum becomes a set of flags if FLAGS uses it, and an open enumeration otherwise.
pub(super) fn types(format: &Format) -> Result<TokenStream> {
    let mut uses: Vec<Option<bool>> = vec![None; format.enums.len()];
    for member in format.structs.iter().flat_map(|s| &s.members) {
        if let Kind::Int(_, Some(Names { index, are_flags })) = member.kind
            && *uses[index].get_or_insert(are_flags) != are_flags
        {
            let name = &format.enums[index].name;
            let cause = format!("`{name}` is used by both FLAGS and ENUM");
            return Err(member.span.error(cause));
        }
    }
    let types = format.enums.iter().zip(uses);
    let types = types.map(|(e, are_flags)| one_type(e, are_flags == Some(true)));
    Ok(types.collect())
}

fn one_type(definition: &Enum, are_flags: bool) -> TokenStream {
    let name = type_name(&definition.name);
    let prefix = format!("{}_", definition.name.to_uppercase());
    let short: Vec<_> = (definition.values.iter())
        .map(|(name, _)| name.strip_prefix(&prefix).unwrap_or(name))
        .collect();
    let constants: Vec<_> = short.iter().map(|name| constant_name(name)).collect();
    let labels = short.iter().map(|name| name.to_lowercase());
    let values: Vec<_> = definition.values.iter().map(|(_, value)| value).collect();
    let ty = if are_flags {
        quote! {
            bitflags::bitflags! {
                #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
                pub struct #name: u64 { #(const #constants = #values;)* }
            }
        }
    } else {
        quote! {
            #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
            pub struct #name(pub u64);
            impl #name { #(pub const #constants: Self = Self(#values);)* }
        }
    };
    quote! {
        #ty
        impl #name {
            pub const NAMES: rt::Names = rt::Names {
                are_flags: #are_flags,
                values: &[#((#labels, #values)),*],
            };
        }
    }
}

fn constant_name(name: &str) -> Ident {
    match name.starts_with(|c: char| c.is_ascii_digit()) {
        true => format_ident!("_{name}"),
        false => format_ident!("{name}"),
    }
}
