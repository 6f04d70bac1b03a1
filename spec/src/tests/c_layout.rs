//! The headers are valid C, and the C compiler agrees on every size and offset.

use std::fmt::Write;
use std::process::Command;

#[test]
fn c_compiler_confirms_every_size_and_offset() {
    for (header, format) in crate::HEADERS {
        let mut source = format!("#include \"{}/{header}\"\n", env!("CARGO_MANIFEST_DIR"));
        let mut claims = 0;
        let mut claim = |what: String, value: usize| {
            writeln!(source, "_Static_assert({what} == {value}, \"{what}\");").unwrap();
            claims += 1;
        };
        for ty in format.types() {
            let Some(name) = ty.c_name else { continue };
            let start = ty.base.map_or(0, |base| base.fixed_size);
            claim(format!("sizeof({name})"), ty.fixed_size - start);
            for member in ty.members {
                let Some((offset, size)) = member.fixed else {
                    continue;
                };
                claim(format!("offsetof({name}, {})", member.name), offset - start);
                claim(format!("sizeof((({name} *)0)->{})", member.name), size);
            }
        }
        assert!(claims > 10, "{header} has only {claims} sizes and offsets");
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
