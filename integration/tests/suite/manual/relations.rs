//! Generates the manual's table of relations from the code.

use std::{env, fs};

use anyhow::{Context, Result, ensure};
use blksight_introspect::{ColumnType, Relation};

use super::repository;

/// The header of the table, whose rows end the page.
const TABLE_HEADER: &str = "| Relation | Meaning of a row |\n|---|---|\n";

#[test]
fn every_relation_is_documented() -> Result<()> {
    let page = repository().join("docs/extend.md");
    let current = fs::read_to_string(&page)?;
    let (prose, _) = current.split_once(TABLE_HEADER).context("no table")?;
    let mut text = format!("{prose}{TABLE_HEADER}");
    for relation in Relation::all() {
        let column = |mark: &str, (name, sort): &(&str, ColumnType)| match sort {
            ColumnType::Int => format!("{mark}{name}"),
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
            relation.description()
        );
    }
    if env::var_os("BLKSIGHT_UPDATE").is_some() {
        fs::write(&page, &text)?;
    }
    ensure!(
        fs::read_to_string(&page)? == text,
        "run this test with BLKSIGHT_UPDATE=1"
    );
    Ok(())
}
