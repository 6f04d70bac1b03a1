//! The manual against the product.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Result, ensure};
use blksight_introspect::{Relation, Sort};
use blksight_vm_images::host;

use crate::rig::{blksight, scratch};

const RELATIONS_HEAD: &str = "# Relations

What [rules](rules.md) can read. A column is a number unless it is marked as a *file* or as *text*. A
column marked `+` must have a value before the goal runs. Places are bytes of the volume, and a range
ends before its `End`. A relation that begins with a format's name has no rows on other formats.

| Relation | A row says |
|---|---|
";

fn page(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../docs")
        .join(name)
}

#[test]
fn every_relation_is_documented() -> Result<()> {
    let mut text = RELATIONS_HEAD.to_owned();
    for relation in Relation::all() {
        let column = |mark: &str, (name, sort): &(&str, Sort)| match sort {
            Sort::Int => format!("{mark}{name}"),
            _ => format!("{mark}{name}: {}", format!("{sort:?}").to_lowercase()),
        };
        let inputs = relation.inputs().iter().map(|input| column("+", input));
        let columns: Vec<_> = inputs
            .chain(relation.outputs().iter().map(|output| column("", output)))
            .collect();
        text += &format!(
            "| `{}({})` | {} |\n",
            relation.name(),
            columns.join(", "),
            relation.meaning()
        );
    }
    if env::var_os("BLKSIGHT_UPDATE").is_some() {
        fs::write(page("relations.md"), &text)?;
    }
    ensure!(
        fs::read_to_string(page("relations.md"))? == text,
        "run this test with BLKSIGHT_UPDATE=1"
    );
    Ok(())
}

#[test]
fn configuration_and_rule_of_the_manual_load() -> Result<()> {
    let example = |name: &str, language: &str| {
        let text = fs::read_to_string(page(name))?;
        let block = text
            .split(&format!("```{language}\n"))
            .nth(1)
            .and_then(|rest| rest.split("```").next());
        block
            .map(String::from)
            .ok_or_else(|| anyhow::anyhow!("{name} has no example"))
    };
    let dir = scratch()?;
    fs::write(dir.path().join("site.dl"), example("rules.md", "prolog")?)?;
    let ruled = "[disk.ruled]\nimage = 'a'\nsocket = 'b'\nrules = ['site.dl']";
    fs::write(
        dir.path().join("site.toml"),
        example("configuration.md", "toml")? + ruled,
    )?;
    let said = host::text(
        blksight()
            .command("serve")?
            .args(["--check", "--config"])
            .arg(dir.path().join("site.toml")),
    )?;
    ensure!(said.contains(r#"["db1", "ruled", "web1"]"#), "{said}");
    Ok(())
}
