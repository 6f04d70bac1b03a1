//! Checks the manual against the product.

mod commands;
mod mistakes;
mod package;
mod relations;
mod stage;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::{host, unpacked_program};

use crate::rig::{blksight, scratch};

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// Each page's path and text.
fn pages() -> Result<Vec<(PathBuf, String)>> {
    let mut pages = Vec::new();
    for directory in [repository(), repository().join("docs")] {
        for entry in fs::read_dir(directory)? {
            let path = entry?.path();
            if path.extension().is_some_and(|it| it == "md") {
                pages.push((path.clone(), fs::read_to_string(path)?));
            }
        }
    }
    Ok(pages)
}

/// The manual's code blocks in any of `languages`. Fails if there are none.
fn examples(languages: &[&str]) -> Result<Vec<String>> {
    let mut examples = Vec::new();
    for (_, text) in pages()? {
        let blocks = text.split("```").skip(1).step_by(2);
        let blocks = blocks.filter_map(|block| block.split_once('\n'));
        let wanted = blocks.filter(|(language, _)| languages.contains(language));
        examples.extend(wanted.map(|(_, code)| code.to_owned()));
    }
    ensure!(!examples.is_empty(), "there is no example in {languages:?}");
    Ok(examples)
}

#[test]
fn configurations_load() -> Result<()> {
    let packaged = fs::read_to_string(repository().join("packaging/files/blksight.toml"))?;
    // A commented-out setting has no space after its `#`, unlike a real comment.
    let uncommented = packaged.replace("\n# ", "\n## ").replace("\n#", "\n");
    let mut configurations = examples(&["toml"])?;
    configurations.extend([packaged, uncommented]);

    // The first code block of this page is a complete rule file.
    let rules = fs::read_to_string(repository().join("docs/extend.md"))?;
    let dir = scratch()?;
    let rules = rules.split("```").nth(1).and_then(|it| it.split_once('\n'));
    fs::write(dir.path().join("site.dl"), rules.context("no rule")?.1)?;
    let disk_with_rules = "\n[disk.ruled]\nimage = 'a'\nsocket = 'b'\nrules = ['site.dl']";
    for configuration in configurations {
        let file = dir.path().join("site.toml");
        fs::write(&file, configuration.clone() + disk_with_rules)?;
        let mut check = blksight().command("serve")?;
        let output = host::text(check.args(["--check", "--config"]).arg(file));
        ensure!(output.context(configuration)?.contains("\"ruled\""));
    }
    Ok(())
}

#[test]
fn schema_accepts_the_example_events_and_rejects_broken_ones() -> Result<()> {
    let shown = examples(&["json"])?.concat();
    let events: Vec<_> = shown.lines().filter(|it| it.contains("\"seq\"")).collect();
    Event::parse_all(events.join("\n").as_bytes())?;

    let created = events.iter().find(|it| it.contains("file.create"));
    let created = created.context("no file.create is shown")?;
    for (from, to) in [
        ("\"inode\"", "\"ino\""),
        ("file.create", "file.rename"),
        ("file.create", "file.invent"),
        ("\"v\":1", "\"v\":1,\"extra\":1"),
        ("\"path\":\"/", "\"path\":\""),
    ] {
        let broken = created.replace(from, to);
        ensure!(Event::parse_all(broken.as_bytes()).is_err(), "{broken}");
    }
    Ok(())
}

#[test]
fn alert_rules_load() -> Result<()> {
    let mut promtool = host::command(unpacked_program("prometheus", "promtool")?)?;
    let rules = repository().join("docs/alerts.yml");
    host::bytes(promtool.args(["check", "rules"]).arg(rules)).map(drop)
}

#[test]
fn links_lead_to_files_and_headings() -> Result<()> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        let is_kept = |c: &char| c.is_alphanumeric() || "-_ ".contains(*c);
        String::from_iter(title.chars().filter(is_kept)).replace(' ', "-")
    };
    let mut broken = Vec::new();
    for (page, text) in pages()? {
        let prose: String = text.split('`').step_by(2).collect();
        let links = prose.split("](").skip(1);
        for link in links.filter_map(|it| it.split(')').next()) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => page.clone(),
                _ => page.with_file_name(file),
            };
            let has_heading = |text: String| {
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                headings.any(|it| anchor(it) == heading)
            };
            let is_valid = match heading {
                _ if link.starts_with("https://") => true,
                "" => target.exists(),
                _ => fs::read_to_string(target).is_ok_and(has_heading),
            };
            broken.extend((!is_valid).then(|| format!("{link} in {}", page.display())));
        }
    }
    ensure!(broken.is_empty(), "{broken:#?}");
    Ok(())
}
