//! Each error in a header is reported with its file, line and cause.

use std::fs;

const SUPER: &str = "FSSUPER(name=sb, location=0) top { __le32 size; };\n";

fn error_of(text: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("f.h");
    fs::write(&path, text).unwrap();
    fs::write(
        dir.path().join("inner.h"),
        "\n\nFSSTRUCT() inner { int x; };",
    )
    .unwrap();
    let error = blksight_spec_compiler::compile(&path)
        .expect_err(text)
        .to_string();
    error.replace(&format!("{}/", dir.path().display()), "")
}

#[test]
fn errors_name_their_line_and_cause() {
    let cases = [
        ("/* open", "unterminated comment"),
        ("#if 0", "only `#define`"),
        ("#include \"gone.h\"", "cannot read gone.h"),
        ("#define A 0x", "`0x` is not a number"),
        (
            "FSSTRUCT() a { __le32 x }",
            "expected `,` or `;`, found `}`",
        ),
        ("FSSTRUCT() a { long x; };", "unknown type `long`"),
        ("FSSTRUCT() a { __le32 x, x; };", "`x` is defined twice"),
        ("FSSTRUCT() top { };", "`top` is defined twice"),
        ("FSSTRUCT(name=sb) a { };", "the name `sb` is already taken"),
        (
            "FSSTRUCT(sise=4) a { };",
            "FSSTRUCT has no argument `sise` here; it takes name,",
        ),
        ("FSSTRUCT(size=4, size=8) a { };", "`size` is given twice"),
        (
            "FSSTRUCT(base=struct top) a { };",
            "`base=` and `when=` go together",
        ),
        (
            "FSSTRUCT(base=struct a, when=1) a { };",
            "the base `a` must be defined first",
        ),
        (
            "FSSTRUCT() a { struct a x; };",
            "`a` must be a plain structure defined above",
        ),
        (
            "FSSTRUCT() a { __u8 x[sb.size]; };",
            "`sb.size` is not a constant",
        ),
        ("FSSTRUCT() a { __u8 x[1 / 0]; };", "`1 / 0` has no value"),
        (
            "FSSTRUCT() a { __u8 x[]; };",
            "a flexible array needs one FIELD",
        ),
        (
            "FSSTRUCT() a { VECTOR(name=v, type=__u8) };",
            "a vector needs `count=`",
        ),
        (
            "FSSTRUCT() a { CHEK(expr=1) };",
            "unknown annotation `CHEK`",
        ),
        ("FSSTRUCT() a { CHECK() };", "CHECK needs `expr=`"),
        (
            "FSSTRUCT() a { CHECK(expr=self.y) };",
            "`a` has no member `y`",
        ),
        ("FSSTRUCT() a { CHECK(expr=gd.y) };", "unknown name `gd`"),
        (
            "FSSTRUCT() a { CHECK(expr=$self.block) };",
            "`$self` has id, index, offset and size",
        ),
        (
            "FSSTRUCT() a { __u8 x[2]; CHECK(expr=self.x + 1) };",
            "`self.x` is not a number",
        ),
        (
            "FSSTRUCT() a { CHECK(expr=crc32c(0, 1)) };",
            "`1` is not bytes",
        ),
        (
            "FSSTRUCT() a { CHECK(expr=md5(bytes(0, 1))) };",
            "no function `md5`",
        ),
        (
            "FSSTRUCT() a { COMPUTED(name=p, expr=self.q) COMPUTED(name=q, expr=self.p) };",
            "`p` depends on itself",
        ),
        (
            "FSSTRUCT() a { __le64 l, h; SPLIT(name=s, lo=l, hi=h) };",
            "the two halves are wider",
        ),
        (
            "FSSTRUCT() a { FLAGS(type=enum e) __u8 x; };",
            "no enum `e` is defined above",
        ),
        (
            "FSSTRUCT() a { POINTER(aspc=byte, type=top) };",
            "this POINTER must come before",
        ),
        (
            "FSSTRUCT() a { POINTER(aspc=nid, type=top) __le32 x; };",
            "no ADDRSPACE is called `nid`",
        ),
        (
            "FSSTRUCT() a { POINTER(aspc=byte, type=a) __le32 x; };",
            "`x` points to `a`, which is an object",
        ),
        (
            "FSSTRUCT() a { CHECKSUM(field=x, expr=0) };",
            "`x` is not an integer or byte array",
        ),
        (
            "FSSTRUCT() a { FIELD(name=f, type=a, expr=0) };",
            "`a` contains itself",
        ),
        (
            "FSSUPER(location=9) a { };",
            "a format has only one FSSUPER",
        ),
    ];
    for (text, cause) in cases {
        let error = error_of(&format!("{SUPER}{text}"));
        assert!(
            error.starts_with(&format!("f.h:2: {cause}")),
            "{text}\n  gave {error}"
        );
    }
}

#[test]
fn an_error_in_an_included_file_names_that_file() {
    let error = error_of("#include \"inner.h\"\n");
    assert!(
        error.starts_with("inner.h:3: unknown type `int`"),
        "{error}"
    );
}

#[test]
fn an_error_inside_a_macro_names_the_line_that_uses_it() {
    let error = error_of(&format!(
        "{SUPER}#define N \\\n self.n\n\nFSSTRUCT(size=N) a {{ }};"
    ));
    assert_eq!(error, "f.h:5: `a` has no member `n`");
}

#[test]
fn a_name_must_be_bound_on_every_path() {
    let error = error_of(
        "FSSUPER(location=0) top {
             POINTER(aspc=byte, type=middle) __le32 long_way;
             POINTER(aspc=byte, type=leaf) __le32 short_cut;
         };
         FSSTRUCT(name=mid, unit=container) middle { POINTER(aspc=byte, type=leaf) __le32 next; };
         FSSTRUCT(unit=container) leaf { CHECK(expr=mid.next) };",
    );
    assert_eq!(
        error,
        "f.h:6: `mid` is not on every path from the superblock to `leaf`"
    );
}

#[test]
fn a_format_needs_a_superblock() {
    assert!(error_of("").starts_with("f.h:1: a format needs one FSSUPER"));
}
