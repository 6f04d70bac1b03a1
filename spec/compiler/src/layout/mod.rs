//! Gives each member its offset, and checks that the annotations are consistent.

mod arguments;
mod body;
mod constant;
pub(crate) mod model;

use std::collections::BTreeSet;

use crate::error::{Result, Span};
use crate::syntax::ast::{Annotation, EnumDecl, Expr, Header, Item, StructDecl};
use model::{
    Element, Enum, ExtentLayout, Format, Int, Kind, Member, Space, Struct, StructId, Unit,
};

const VECTOR_TYPE: &[&str] = &[
    "name", "type", "count", "size", "sentinel", "until", "first", "stride", "location",
];

pub(crate) fn lay_out(header: &Header) -> Result<Format> {
    let mut format = Format::default();
    format.spaces.push(Space {
        name: "byte".into(),
        size: Some(Expr::int(&header.start, 1)),
        markers: None,
    });
    // Annotations may name a type before it is defined, so every type is declared first.
    let mut vectors = Vec::new();
    for item in &header.items {
        match item {
            Item::Struct(decl) => {
                declare(&mut format, &decl.name, &decl.head.span)?;
            }
            Item::Annotation(annotation) if annotation.keyword == "VECTOR" => {
                annotation.check_keys(VECTOR_TYPE)?;
                let name = annotation.name("name")?;
                vectors.push((declare(&mut format, &name, &annotation.span)?, annotation));
            }
            Item::Annotation(annotation) => space(&mut format, annotation)?,
            Item::Enum(_) => {}
        }
    }
    for item in &header.items {
        match item {
            Item::Struct(decl) => structure(&mut format, decl)?,
            Item::Enum(decl) => enumeration(&mut format, decl)?,
            Item::Annotation(_) => {}
        }
    }
    for (id, annotation) in vectors {
        vector_type(&mut format, id, annotation)?;
    }
    for (name, value) in &header.defines {
        // A macro that is not a constant is checked wherever it is used.
        if let Ok(Some(value)) = format.constant(value) {
            format.constants.push((name.clone(), value));
        }
    }
    check_units(&format)?;
    reject_recursive_types(&format)?;
    let is_superblock = |s: &&Struct| s.superblock_offset.is_some();
    let mut superblocks = format.structs.iter().filter(is_superblock);
    if superblocks.next().is_none() {
        let cause = "a format needs one FSSUPER, where its paths start";
        return Err(header.start.error(cause));
    }
    if let Some(second) = superblocks.next() {
        return Err(second.span.error("a format has only one FSSUPER"));
    }
    Ok(format)
}

fn declare(format: &mut Format, name: &str, span: &Span) -> Result<StructId> {
    if format.find(name).is_some() {
        return Err(span.error(format!("`{name}` is defined twice")));
    }
    format.structs.push(Struct {
        span: span.clone(),
        name: name.into(),
        ..Struct::default()
    });
    Ok(format.structs.len() - 1)
}

fn space(format: &mut Format, annotation: &Annotation) -> Result<()> {
    let keyword = &annotation.keyword;
    if keyword != "ADDRSPACE" {
        return Err(annotation.error(format!("`{keyword}` is not allowed outside a structure")));
    }
    annotation.check_keys(&["name", "size", "markers"])?;
    let name = annotation.name("name")?;
    if format.spaces.iter().any(|space| space.name == name) {
        return Err(annotation.error(format!("address space `{name}` is defined twice")));
    }
    format.spaces.push(Space {
        name,
        size: annotation.optional("size"),
        markers: annotation.optional("markers"),
    });
    Ok(())
}

fn enumeration(format: &mut Format, decl: &EnumDecl) -> Result<()> {
    let index = format.enums.len();
    format.enums.push(Enum {
        name: decl.name.clone(),
        values: Vec::new(),
    });
    let mut next = 0;
    for (span, name, value) in &decl.values {
        if format.enum_value(name).is_some() {
            return Err(span.error(format!("`{name}` is defined twice")));
        }
        let value = value.as_ref().map(|value| format.required_constant(value));
        let value: u64 = value.unwrap_or(Ok(next))?;
        format.enums[index].values.push((name.clone(), value));
        next = value.wrapping_add(1);
    }
    Ok(())
}

fn structure(format: &mut Format, decl: &StructDecl) -> Result<()> {
    let annotation = &decl.head;
    annotation.check_keys(&["name", "unit", "base", "when", "size", "location"])?;
    let id = format.find(&decl.name).expect("declared in the first pass");
    let is_superblock = decl.head.keyword == "FSSUPER";

    let base = match (annotation.has("base"), annotation.optional("when")) {
        (true, Some(when)) => Some((annotation.structure("base", format)?, when)),
        (false, None) => None,
        _ => return Err(annotation.error("`base=` and `when=` go together")),
    };
    let inherited = base.as_ref().map(|(base, _)| &format.structs[*base]);
    if let Some(base) = inherited.filter(|base| base.fixed.is_none()) {
        return Err(annotation.error(format!("the base `{}` must be defined first", base.name)));
    }
    let unit = match annotation.optional_name("unit")?.as_deref() {
        None if is_superblock => Unit::Container,
        None => inherited.map_or(Unit::Object, |base| base.unit),
        Some("object") => Unit::Object,
        Some("container") => Unit::Container,
        Some("extent") => return Err(annotation.error("an extent is a VECTOR of containers")),
        Some(other) => {
            return Err(annotation.error(format!("`unit=` is object or container, not `{other}`")));
        }
    };
    let start = inherited.and_then(|base| base.fixed).unwrap_or(0);
    let binding = annotation.optional_name("name")?;
    if let Some(name) = &binding
        && (name == "self" || format.structs.iter().any(|s| s.binding == binding))
    {
        return Err(annotation.error(format!("the name `{name}` is already taken")));
    }
    let root = is_superblock.then(|| format.required_constant(&annotation.required("location")?));
    let root = root.transpose()?;

    let this = &mut format.structs[id];
    this.binding = binding;
    this.unit = unit;
    this.base = base;
    this.size = annotation.optional("size");
    this.superblock_offset = root;
    this.placement = annotation.optional("location").filter(|_| !is_superblock);
    this.c_name = Some(decl.c_name.clone());
    body::lay_out(format, id, start, &decl.body)
}

/// A vector of objects is a container, and a vector of containers is an extent.
fn vector_type(format: &mut Format, id: StructId, annotation: &Annotation) -> Result<()> {
    let span = &annotation.span;
    let element = annotation.element(format)?;
    format.structs[id].placement = annotation.optional("location");
    if let Element::Struct(ty) = element {
        let inner = &format.structs[ty];
        if inner.fixed.is_none() {
            return Err(annotation.error(format!("`{}` must be defined first", inner.name)));
        }
        if inner.unit != Unit::Object {
            annotation.check_keys(&["name", "type", "count", "stride", "location"])?;
            let (count, stride) = (annotation.required("count")?, annotation.optional("stride"));
            let this = &mut format.structs[id];
            (this.unit, this.fixed) = (Unit::Extent, Some(0));
            this.extent = Some(ExtentLayout { ty, count, stride });
            return Ok(());
        }
    }
    if annotation.has("stride") {
        return Err(annotation.error("`stride=` is for a vector of containers"));
    }
    let mut items = body::vector("items".into(), element, Expr::int(span, 0), annotation)?;
    if let Kind::Objects(_, _, layout) = &mut items.kind {
        let index = Expr::member(span, "$self", "index");
        layout.first.get_or_insert(index);
    }
    let size = match (annotation.optional("size"), element) {
        (None, Element::Int(Int { width: 1, .. })) => annotation.optional("count"),
        (size, _) => size,
    };
    let this = &mut format.structs[id];
    (this.unit, this.fixed, this.size) = (Unit::Container, Some(0), size);
    this.members.push(items);
    Ok(())
}

fn check_units(format: &Format) -> Result<()> {
    for this in &format.structs {
        for pointer in &this.pointers {
            let target = &format.structs[pointer.target];
            let mut lineage = format.lineage(pointer.target);
            let is_sized = target.extent.is_some()
                || pointer.size.is_some()
                || !format.is_open_ended(pointer.target)
                || lineage.any(|s| format.structs[s].size.is_some());
            let problem = match target.unit {
                Unit::Object => "an object; give it `unit=container`",
                _ if !is_sized => "of unknown size; give it or the pointer `size=`",
                _ => continue,
            };
            let (name, target) = (&pointer.name, &target.name);
            let cause = format!("`{name}` points to `{target}`, which is {problem}");
            return Err(pointer.span.error(cause));
        }
        for member in &this.members {
            let element = member.element();
            if element.is_some_and(|ty| format.structs[ty].unit == Unit::Extent) {
                return Err(member.span.error("an extent cannot be inside a container"));
            }
        }
    }
    Ok(())
}

/// Checks and diffs recurse over members, so a disk's content must not control their depth.
fn reject_recursive_types(format: &Format) -> Result<()> {
    for (id, this) in format.structs.iter().enumerate() {
        let mut seen = BTreeSet::new();
        let mut pending = vec![id];
        while let Some(outer) = pending.pop() {
            let inner = format.members(outer).filter_map(Member::element);
            pending.extend(inner.filter(|ty| seen.insert(*ty)));
            pending.extend(format.variants(outer));
        }
        if seen.contains(&id) {
            return Err(this.span.error(format!("`{}` contains itself", this.name)));
        }
    }
    Ok(())
}
