//! The page of relations is written from the code.

use std::{env, fs};

use anyhow::{Result, ensure};
use blksight_introspect::{Relation, Sort};

use super::repository;

const RELATIONS_HEAD: &str = "# Relations

What [rules](rules.md) can read. A column is a number unless it is marked as a *file* or as *text*. A
column marked `+` must have a value before the goal runs. Places are bytes of the volume, and a range
ends before its `End`. A relation that begins with a format's name has no rows on other formats.

| Relation | A row says |
|---|---|
";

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
    let page = repository().join("docs/relations.md");
    if env::var_os("BLKSIGHT_UPDATE").is_some() {
        fs::write(&page, &text)?;
    }
    ensure!(
        fs::read_to_string(&page)? == text,
        "run this test with BLKSIGHT_UPDATE=1"
    );
    Ok(())
}
