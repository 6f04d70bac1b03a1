//! The manual's JSON Schema of events.

use std::sync::LazyLock;

use anyhow::{Result, anyhow};
use boon::{Compiler, SchemaIndex, Schemas};
use serde_json::Value;

const NAME: &str = "urn:events";

static SCHEMA: LazyLock<Result<(Schemas, SchemaIndex)>> = LazyLock::new(compile);

/// Readers must expect new fields and events. The daemon must emit none that the schema lacks.
fn compile() -> Result<(Schemas, SchemaIndex)> {
    let mut schema: Value = serde_json::from_str(include_str!("../../docs/events.schema.json"))?;
    schema["additionalProperties"] = false.into();
    let event = &mut schema["properties"]["event"];
    event["enum"] = event["examples"].clone();

    let (mut schemas, mut compiler) = (Schemas::new(), Compiler::new());
    let explain = |error| anyhow!("{error:#}");
    compiler.add_resource(NAME, schema).map_err(explain)?;
    let index = compiler.compile(NAME, &mut schemas).map_err(explain)?;
    Ok((schemas, index))
}

pub(crate) fn check(event: &Value) -> Result<()> {
    let (schemas, index) = SCHEMA.as_ref().map_err(|error| anyhow!("{error}"))?;
    let checked = schemas.validate(event, *index);
    checked.map_err(|error| anyhow!("docs/events.schema.json does not allow it: {error:#}"))
}
