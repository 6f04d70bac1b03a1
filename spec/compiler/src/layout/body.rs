//! The members and annotations between a structure's braces.

use super::arguments::element;
use super::model::{
    Check, Checksum, ChecksumLocation, Computed, Element, Format, Kind, Member, Names, Pointer,
    Region, Source, Struct, StructId, VectorLayout,
};
use crate::error::Result;
use crate::syntax::ast::{Annotation, BodyItem, Expr, Length, MemberDecl};

const POINTER: &[&str] = &[
    "name", "expr", "aspc", "type", "when", "size", "count", "first", "stride",
];
const VECTOR: &[&str] = &[
    "name", "type", "at", "when", "count", "size", "sentinel", "until", "first",
];

/// Lays out a structure's body. It is packed, so each C member starts where the previous one ends.
pub(super) fn lay_out(
    format: &mut Format,
    id: StructId,
    start: usize,
    items: &[BodyItem],
) -> Result<()> {
    let mut body = Body {
        format,
        id,
        end: start,
    };
    let mut prefixes: Vec<&Annotation> = Vec::new();
    let mut checksums = Vec::new();
    for item in items {
        match item {
            BodyItem::Members(members) => {
                for member in members {
                    body.member(member, &prefixes)?;
                }
                prefixes.clear();
            }
            BodyItem::Annotation(annotation) if is_prefix(annotation) => prefixes.push(annotation),
            BodyItem::Annotation(annotation) => {
                match annotation.keyword.as_str() {
                    "CHECKSUM" => checksums.push(annotation),
                    "CHECK" => body.check(annotation)?,
                    "POINTER" => body.pointer(annotation, None)?,
                    _ => {
                        let member = body.implicit(annotation)?;
                        body.add(member, &std::mem::take(&mut prefixes))?;
                    }
                }
                reject_dangling(&prefixes)?;
            }
        }
    }
    reject_dangling(&prefixes)?;
    body.this().fixed = Some(body.end);
    checksums.into_iter().try_for_each(|it| body.checksum(it))
}

/// Whether the annotation describes the member after it.
fn is_prefix(annotation: &Annotation) -> bool {
    match annotation.keyword.as_str() {
        "POINTER" => !annotation.has("expr"),
        "FIELD" => !annotation.has("name"),
        keyword => matches!(keyword, "FLAGS" | "ENUM" | "OPTIONAL"),
    }
}

fn reject_dangling(prefixes: &[&Annotation]) -> Result<()> {
    prefixes.first().map_or(Ok(()), |prefix| {
        let problem = "must come before the member it describes";
        Err(prefix.error(format!("this {} {problem}", prefix.keyword)))
    })
}

pub(super) fn vector(
    name: String,
    element: Element,
    at: Expr,
    annotation: &Annotation,
) -> Result<Member> {
    let given = |keys: &[&str]| keys.iter().any(|key| annotation.has(key));
    if !given(&["count", "size", "sentinel", "until"]) {
        return Err(annotation.error("a vector needs `count=`, `size=`, `sentinel=` or `until=`"));
    }
    let region = Region {
        at,
        in_container: false,
        count: annotation.optional("count"),
        size: annotation.optional("size"),
    };
    let kind = match element {
        Element::Int(_) if given(&["sentinel", "until", "first"]) => {
            return Err(annotation.error("a vector of integers takes only `count=` and `size=`"));
        }
        Element::Int(int) => Kind::Ints(int, region),
        Element::Struct(ty) => {
            let layout = VectorLayout {
                first: annotation.optional("first"),
                sentinel: annotation.optional("sentinel"),
                until: annotation.optional("until"),
            };
            Kind::Objects(ty, region, layout.into())
        }
    };
    Ok(implicit_member(annotation, name, kind))
}

/// A member that an annotation declares, and that a C compiler does not see.
fn implicit_member(annotation: &Annotation, name: String, kind: Kind) -> Member {
    Member {
        span: annotation.span.clone(),
        name,
        when: annotation.optional("when"),
        fixed: None,
        kind,
    }
}

struct Body<'a> {
    format: &'a mut Format,
    id: StructId,
    /// The end offset of the C members so far.
    end: usize,
}

impl Body<'_> {
    fn this(&mut self) -> &mut Struct {
        &mut self.format.structs[self.id]
    }

    fn member(&mut self, decl: &MemberDecl, prefixes: &[&Annotation]) -> Result<()> {
        let span = &decl.span;
        let element = element(self.format, &decl.ty, span)?;
        let at = Expr::int(span, self.end);
        let count = match &decl.length {
            Length::Single => None,
            Length::Fixed(count) => Some(self.format.required_constant::<u32>(count)? as usize),
            Length::Flexible => {
                let (fields, rest): (Vec<&Annotation>, Vec<_>) = prefixes
                    .iter()
                    .partition(|prefix| prefix.keyword == "FIELD");
                let [field] = fields[..] else {
                    return Err(span.error("a flexible array needs one FIELD to give its length"));
                };
                field.check_keys(&VECTOR[3..])?;
                return self.add(vector(decl.name.clone(), element, at, field)?, &rest);
            }
        };
        let width = match element {
            Element::Int(int) => int.width,
            Element::Struct(ty) => {
                let inner = &self.format.structs[ty];
                let size = inner.fixed.filter(|_| inner.base.is_none());
                let cause = format!("`{}` must be a plain structure defined above", inner.name);
                size.ok_or_else(|| span.error(cause))?
            }
        };
        let size = width * count.unwrap_or(1);
        let region = Region {
            at,
            in_container: false,
            count: count.map(|count| Expr::int(span, count)),
            size: Some(Expr::int(span, size)),
        };
        let kind = match (element, count) {
            (Element::Int(int), None) => Kind::Int(int, None),
            (Element::Int(int), Some(_)) => Kind::Ints(int, region),
            (Element::Struct(ty), None) => Kind::Object(ty, region),
            (Element::Struct(ty), Some(_)) => Kind::Objects(ty, region, Box::default()),
        };
        let member = Member {
            span: span.clone(),
            name: decl.name.clone(),
            when: None,
            fixed: Some((self.end, size)),
            kind,
        };
        self.end += size;
        self.add(member, prefixes)
    }

    fn implicit(&self, annotation: &Annotation) -> Result<Member> {
        let known: &[&str] = match annotation.keyword.as_str() {
            "VECTOR" => VECTOR,
            "FIELD" => &["name", "type", "expr", "at", "when", "size"],
            "SPLIT" => &["name", "lo", "hi"],
            "COMPUTED" => &["name", "expr", "type"],
            other => return Err(annotation.error(format!("unknown annotation `{other}`"))),
        };
        annotation.check_keys(known)?;
        let name = annotation.name("name")?;
        let at = annotation.optional("at");
        let here = || Expr::int(&annotation.span, self.end);
        let kind = match annotation.keyword.as_str() {
            "VECTOR" => {
                let element = annotation.element(self.format)?;
                return vector(name, element, at.unwrap_or_else(here), annotation);
            }
            "FIELD" => {
                let in_container = annotation.has("expr");
                if in_container && at.is_some() {
                    return Err(annotation.error("give `expr=` or `at=`, not both"));
                }
                let region = Region {
                    at: annotation.optional("expr").or(at).unwrap_or_else(here),
                    in_container,
                    count: None,
                    size: annotation.optional("size"),
                };
                Kind::Object(annotation.structure("type", self.format)?, region)
            }
            "SPLIT" => self.split(annotation)?,
            _ => {
                let ty = match annotation.optional_name("type")?.as_deref() {
                    None => Computed::Unsigned,
                    Some("signed") => Computed::Signed,
                    Some("bool") => Computed::Bool,
                    Some(_) => return Err(annotation.error("`type=` is bool or signed here")),
                };
                Kind::Computed(annotation.required("expr")?, ty)
            }
        };
        Ok(implicit_member(annotation, name, kind))
    }

    fn split(&self, annotation: &Annotation) -> Result<Kind> {
        let members = &self.format.structs[self.id].members;
        let half = |key| {
            let name = annotation.name(key)?;
            let found = members.iter().position(|member| member.name == name);
            let cause = format!("`{name}` is not an unsigned member defined above");
            match found.map(|i| (i, &members[i].kind)) {
                Some((i, Kind::Int(int, _))) if !int.signed => Ok((i, int.width)),
                _ => Err(annotation.error(cause)),
            }
        };
        let ((lo, lo_width), (hi, hi_width)) = (half("lo")?, half("hi")?);
        if lo_width + hi_width > 8 {
            return Err(annotation.error("the two halves are wider than 64 bits"));
        }
        Ok(Kind::Split { lo, hi })
    }

    fn add(&mut self, mut member: Member, prefixes: &[&Annotation]) -> Result<()> {
        if let Some((owner, index)) = self.format.member(self.id, &member.name) {
            // One name may have several types, each under its own condition.
            let is_choice = |m: &Member| m.when.is_some() && matches!(m.kind, Kind::Object(..));
            let earlier = &self.format.structs[owner].members[index];
            if owner != self.id || !is_choice(earlier) || !is_choice(&member) {
                return Err(member.error("is defined twice"));
            }
        }
        for prefix in prefixes.iter().filter(|prefix| prefix.keyword != "POINTER") {
            match (prefix.keyword.as_str(), &mut member.kind) {
                ("OPTIONAL", Kind::Int(..) | Kind::Ints(..)) => {
                    prefix.check_keys(&["when"])?;
                    member.when = Some(prefix.required("when")?);
                }
                (keyword @ ("FLAGS" | "ENUM"), Kind::Int(int, names)) if !int.signed => {
                    prefix.check_keys(&["type"])?;
                    let (name, are_flags) = (prefix.name("type")?, keyword == "FLAGS");
                    let index = self.format.enums.iter().position(|e| e.name == name);
                    let missing = || prefix.error(format!("no enum `{name}` is defined above"));
                    let index = index.ok_or_else(missing)?;
                    *names = Some(Names { index, are_flags });
                }
                (keyword, _) => {
                    let cause = format!("{keyword} does not apply to `{}`", member.name);
                    return Err(prefix.error(cause));
                }
            }
        }
        let members = &mut self.this().members;
        let index = members.len();
        members.push(member);
        let mut pointers = prefixes.iter().filter(|prefix| prefix.keyword == "POINTER");
        pointers.try_for_each(|pointer| self.pointer(pointer, Some(index)))
    }

    fn pointer(&mut self, annotation: &Annotation, member: Option<usize>) -> Result<()> {
        annotation.check_keys(&POINTER[if member.is_some() { 2 } else { 0 }..])?;
        let (name, source) = match member {
            Some(index) => {
                let member = &self.format.structs[self.id].members[index];
                if member.element().is_some() {
                    return Err(annotation.error(format!("`{}` is not an integer", member.name)));
                }
                (member.name.clone(), Source::Member(index))
            }
            None => (
                annotation.name("name")?,
                Source::Implicit(annotation.required("expr")?),
            ),
        };
        let space = annotation.name("aspc")?;
        let index = self.format.spaces.iter().position(|s| s.name == space);
        let unknown = || annotation.error(format!("no ADDRSPACE is called `{space}`"));
        let pointer = Pointer {
            span: annotation.span.clone(),
            name,
            source,
            space: index.ok_or_else(unknown)?,
            target: annotation.structure("type", self.format)?,
            when: annotation.optional("when"),
            size: annotation.optional("size"),
            count: annotation.optional("count"),
            first: annotation.optional("first"),
            stride: annotation.optional("stride"),
        };
        self.this().pointers.push(pointer);
        Ok(())
    }

    fn check(&mut self, annotation: &Annotation) -> Result<()> {
        annotation.check_keys(&["expr", "message"])?;
        let expr = annotation.required("expr")?;
        let message = annotation.optional_text("message")?;
        let message = message.unwrap_or_else(|| format!("`{expr}` is false"));
        self.this().checks.push(Check { expr, message });
        Ok(())
    }

    fn checksum(&mut self, annotation: &Annotation) -> Result<()> {
        let known = [
            "field", "size", "name", "at", "type", "stored", "when", "expr",
        ];
        annotation.check_keys(&known)?;
        let (at, stored) = (annotation.optional("at"), annotation.optional("stored"));
        let location = match (annotation.has("field"), at, stored) {
            (true, None, None) => self.checksum_field(annotation)?,
            (false, Some(at), None) => match annotation.element(self.format)? {
                Element::Int(int) => ChecksumLocation::At(at, int),
                Element::Struct(_) => return Err(annotation.error("`type=` takes an integer here")),
            },
            (false, None, Some(stored)) => ChecksumLocation::Elsewhere(stored),
            _ => {
                return Err(annotation.error("CHECKSUM needs one of `field=`, `at=` and `stored=`"));
            }
        };
        let field = annotation.optional_name("field")?;
        let name = field.or(annotation.optional_name("name")?);
        let checksum = Checksum {
            name: name.unwrap_or_else(|| "checksum".into()),
            when: annotation.optional("when"),
            location,
            expr: annotation.required("expr")?,
        };
        self.this().checksums.push(checksum);
        Ok(())
    }

    fn checksum_field(&self, annotation: &Annotation) -> Result<ChecksumLocation> {
        let name = annotation.name("field")?;
        let problem = "is not an integer or byte array of this structure";
        let wrong_type = || annotation.error(format!("`{name}` {problem}"));
        let (owner, index) = self.format.member(self.id, &name).ok_or_else(wrong_type)?;
        let member = &self.format.structs[owner].members[index];
        match (&member.kind, member.fixed) {
            (Kind::Int(..) | Kind::Split { .. }, _) => Ok(ChecksumLocation::Member(owner, index)),
            (Kind::Ints(int, _), Some((offset, room))) if int.width == 1 => {
                let size = annotation.required("size")?;
                let size = self.format.required_constant(&size)?;
                if size > room.min(32) {
                    return Err(annotation.error(format!("{size} bytes do not fit `{name}`")));
                }
                Ok(ChecksumLocation::Bytes { offset, size })
            }
            _ => Err(wrong_type()),
        }
    }
}
