//! The headers are valid C, and the C compiler agrees on every size and offset.

use std::fmt::Write;
use std::process::Command;

#[test]
fn c_compiler_confirms_every_size_and_offset() {
    for (header, format) in crate::HEADERS {
        let mut source = format!("#include \"{}/{header}\"\n", env!("CARGO_MANIFEST_DIR"));
        let mut assertions = 0;
        let mut add_assertion = |what: String, value: usize| {
            writeln!(source, "_Static_assert({what} == {value}, \"{what}\");").unwrap();
            assertions += 1;
        };
        for ty in format.types() {
            let Some(name) = ty.c_name else { continue };
            let start = ty.base.map_or(0, |base| base.fixed_size);
            add_assertion(format!("sizeof({name})"), ty.fixed_size - start);
            for member in ty.members {
                let Some((offset, size)) = member.fixed else {
                    continue;
                };
                add_assertion(format!("offsetof({name}, {})", member.name), offset - start);
                add_assertion(format!("sizeof((({name} *)0)->{})", member.name), size);
            }
        }
        assert!(
            assertions > 10,
            "{header} has only {assertions} sizes and offsets"
        );
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("layout.c");
        std::fs::write(&file, source).unwrap();
        super::run(
            Command::new("cc")
                .args(["-Wall", "-Wextra", "-Werror", "-fsyntax-only"])
                .arg(file),
            "gcc",
        );
    }
}
