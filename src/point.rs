//! The names of points, and how a command line refers to one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use blksight_storage::{History, Image};

const MAX_NAME: usize = 100;

/// What follows the `@` in `DISK@POINT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PointName {
    Now,
    Number(u64),
    Snapshot(String),
    /// The last point at or before this time.
    Time(SystemTime),
}

/// Splits `DISK@POINT` at its last `@`.
pub(crate) fn split_source(source: &Path) -> Option<(&Path, &str)> {
    let bytes = source.as_os_str().as_bytes();
    let at = bytes.iter().rposition(|byte| *byte == b'@')?;
    let point = str::from_utf8(&bytes[at + 1..]).ok()?;
    let disk = Path::new(OsStr::from_bytes(&bytes[..at]));
    (at > 0 && !point.contains('/')).then_some((disk, point))
}

/// An RFC 3339 time. humantime reads only those in UTC.
fn parse_time(text: &str) -> Option<SystemTime> {
    let text = text.to_uppercase().replace(' ', "T");
    if text.ends_with('Z') {
        return humantime::parse_rfc3339(&text).ok();
    }
    let (local, offset) = text.split_at_checked(text.len().checked_sub("+00:00".len())?)?;
    let local = humantime::parse_rfc3339(&format!("{local}Z")).ok()?;
    let (hours, minutes) = offset.get(1..)?.split_once(':')?;
    let [hours, minutes] = [hours, minutes].map(|it| it.parse::<u64>().ok());
    let ahead = Duration::from_mins(hours? * 60 + minutes?);
    match offset.as_bytes()[0] {
        b'+' => local.checked_sub(ahead),
        b'-' => local.checked_add(ahead),
        _ => None,
    }
}

impl FromStr for PointName {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_in_name = |c: char| c.is_alphanumeric() || "-_.".contains(c);
        let age = text
            .strip_prefix('-')
            .and_then(|it| humantime::parse_duration(it).ok());
        Ok(if text == "now" {
            Self::Now
        } else if text.starts_with(|c: char| c.is_ascii_digit())
            && let Ok(number) = text.parse()
        {
            Self::Number(number)
        } else if let Some(age) = age {
            Self::Time(
                SystemTime::now()
                    .checked_sub(age)
                    .unwrap_or(SystemTime::UNIX_EPOCH),
            )
        } else if let Some(time) = parse_time(text) {
            Self::Time(time)
        } else if text.starts_with(char::is_alphanumeric) && text.chars().all(is_in_name) {
            Self::Snapshot(text.into())
        } else {
            bail!(
                "{text:?} is not a point; write now, a number, a snapshot's name, a time such as \
                 2027-01-31T09:30:00Z, or an age such as -10m"
            )
        })
    }
}

/// Fails unless a snapshot may have this name.
pub(crate) fn validate_name(name: &str) -> Result<()> {
    ensure!(
        name.len() <= MAX_NAME && matches!(name.parse(), Ok(PointName::Snapshot(_))),
        "{name:?} cannot name a snapshot; use up to {MAX_NAME} letters, digits and the characters \
         -_. and not a number or `now`"
    );
    Ok(())
}

impl PointName {
    /// The point's number. `now` gives that of the disk's current state.
    pub(crate) fn resolve(
        &self,
        image: &Image,
        history: &History,
        now: impl FnOnce() -> Result<u64>,
    ) -> Result<u64> {
        match self {
            Self::Now => now(),
            Self::Number(number) => Ok(*number),
            Self::Snapshot(name) => {
                (history.named(name)?).with_context(|| format!("no snapshot is called {name:?}"))
            }
            Self::Time(time) => {
                let points = history.points(image)?;
                let oldest = points.first().context("there is no point yet")?;
                let oldest = humantime::format_rfc3339_micros(oldest.time);
                // A time that was copied from `points` has been cut to microseconds.
                let end = time.checked_add(Duration::from_nanos(999)).unwrap_or(*time);
                let found = points.iter().rfind(|it| it.time <= end).map(|it| it.number);
                found.with_context(|| format!("no point is that old; the oldest is of {oldest}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_point_is_recognised() {
        let parse = |text: &str| text.parse::<PointName>().ok();
        // From `date -d 2027-01-31T09:30:00Z +%s`.
        let time = PointName::Time(SystemTime::UNIX_EPOCH + Duration::from_secs(1_801_387_800));
        for text in ["T09:30:00Z", "t11:00:00+01:30", " 04:30:00.0-05:00"] {
            assert_eq!(parse(&format!("2027-01-31{text}")), Some(time.clone()));
        }
        assert_eq!(parse("17"), Some(PointName::Number(17)));
        assert_eq!(parse("1.2-rc"), Some(PointName::Snapshot("1.2-rc".into())));
        assert!(matches!(parse("-10m"), Some(PointName::Time(_))));
        for text in ["", "-10", "+5", "a b", "2027-01-31T09:30:00", "é:00:00"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
