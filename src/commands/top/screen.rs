//! What `top` draws.

use std::collections::HashMap;
use std::time::{SystemTime, UNIX_EPOCH};

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length, Max};
use ratatui::layout::Layout;
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, Row, Table, Wrap};

use super::Look;
use crate::daemon::protocol::{Activity, CacheUse, DiskStatus, Io, hit_ratio};
use crate::output::{Printable, Size};

const RATE: Constraint = Length(10);

pub(super) fn draw(frame: &mut Frame<'_>, earlier: Option<&Look>, latest: &Look) {
    let height = u16::try_from(latest.disks.len())
        .unwrap_or(u16::MAX)
        .saturating_add(3);
    let rows = Layout::vertical([
        Length(height.min(frame.area().height / 2)),
        Fill(3),
        Fill(2),
        Max(6),
    ]);
    let [top, files, groups, bottom] = rows.areas(frame.area());
    let [users, blocks] = Layout::horizontal([Fill(1); 2]).areas(groups);
    frame.render_widget(disks(earlier, latest), top);
    let file = |row: &Activity| Some(format!("{} {}", row.disk, row.path.as_ref()?));
    frame.render_widget(
        ranking("Files", "disk and path", &latest.activity, file),
        files,
    );
    let user = |row: &Activity| Some(format!("{} {}", row.disk, row.uid?));
    frame.render_widget(
        ranking("Users", "disk and uid", &latest.activity, user),
        users,
    );
    frame.render_widget(
        ranking("Blocks", "type", &latest.activity, |row| {
            Some(row.block.clone())
        }),
        blocks,
    );
    frame.render_widget(alarms(&latest.disks), bottom);
}

/// The first `texts` columns stand on the left, and the others on the right.
fn row(texts: usize, cells: impl IntoIterator<Item = impl ToString>) -> Row<'static> {
    let cell = |(column, text): (usize, _)| {
        let line = Line::from(Printable(text).to_string());
        if column < texts {
            line
        } else {
            line.right_aligned()
        }
    };
    Row::new(
        cells
            .into_iter()
            .map(|cell| cell.to_string())
            .enumerate()
            .map(cell),
    )
}

fn titled(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} "))
}

fn disks(earlier: Option<&Look>, latest: &Look) -> Table<'static> {
    let milliseconds = earlier.map_or(1, |earlier| {
        (latest.time - earlier.time)
            .as_millis()
            .try_into()
            .unwrap_or(u64::MAX)
            .max(1)
    });
    let rows = latest.disks.iter().map(|disk| {
        let before = earlier
            .and_then(|earlier| earlier.disks.iter().find(|other| other.disk == disk.disk))
            .unwrap_or(disk);
        let growth = |of: &dyn Fn(&DiskStatus) -> u64| of(disk).saturating_sub(of(before));
        let rate = |of: &dyn Fn(&DiskStatus) -> u64| growth(of).saturating_mul(1000) / milliseconds;
        let total = |of: fn(&Io) -> u64| move |disk: &DiskStatus| disk.io.values().map(of).sum();
        let bytes = |op| Size(rate(&|disk| disk.io.get(op).map_or(0, |io| io.bytes))).to_string();
        let latency =
            growth(&total(|io| io.microseconds)).checked_div(growth(&total(|io| io.requests)));
        let trouble = disk
            .volumes
            .iter()
            .find_map(|volume| match volume.refuses_writes {
                true => Some("refusing"),
                false => (volume.state == "blind").then_some("blind"),
            });
        let cached = |of: fn(&CacheUse) -> u64| {
            growth(&|disk| disk.cache.as_ref().map_or(0, |cache| of(&cache.disk)))
        };
        let cells = [
            disk.disk.clone(),
            trouble.unwrap_or(&disk.state).into(),
            rate(&total(|io| io.requests)).to_string(),
            bytes("read"),
            bytes("write"),
            latency.map_or("-".into(), |latency| format!("{latency} µs")),
            hit_ratio(cached(|it| it.hits), cached(|it| it.misses)),
            rate(&|disk| disk.commits).to_string(),
        ];
        if trouble.is_some() || disk.error.is_some() {
            row(2, cells).red()
        } else {
            row(2, cells)
        }
    });
    Table::new(
        rows,
        [
            Fill(1),
            Length(9),
            Length(7),
            RATE,
            RATE,
            Length(9),
            Length(4),
            Length(9),
        ],
    )
    .header(
        row(
            2,
            [
                "disk",
                "state",
                "IOPS",
                "read/s",
                "write/s",
                "latency",
                "hits",
                "commits/s",
            ],
        )
        .bold(),
    )
    .block(titled("Disks").title(Line::from(" q quits ").right_aligned()))
}

/// The busiest groups first.
fn ranking(
    title: &str,
    heading: &str,
    activity: &[Activity],
    group: impl Fn(&Activity) -> Option<String>,
) -> Table<'static> {
    let mut totals = HashMap::<_, (u64, u64)>::new();
    for (name, row) in activity.iter().filter_map(|row| Some((group(row)?, row))) {
        let total = totals.entry(name).or_default();
        *total = (total.0 + row.read, total.1 + row.written);
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_by_key(|(name, (read, written))| {
        (u64::MAX - read.saturating_add(*written), name.clone())
    });
    let rows = totals.into_iter().map(|(name, (read, written))| {
        row(1, [name, Size(read).to_string(), Size(written).to_string()])
    });
    Table::new(rows, [Fill(1), RATE, RATE])
        .header(row(1, [heading, "read/s", "write/s"]).bold())
        .block(titled(title))
}

fn alarms(disks: &[DiskStatus]) -> Paragraph<'static> {
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs();
    let mut alarms: Vec<_> = disks
        .iter()
        .flat_map(|disk| disk.alarms.iter().map(move |alarm| (disk, alarm)))
        .collect();
    alarms.sort_by_key(|(_, alarm)| u64::MAX - alarm.time);
    let rows = alarms.into_iter().map(|(disk, alarm)| {
        let age = match now.saturating_sub(alarm.time) {
            seconds @ ..120 => format!("{seconds} s"),
            seconds @ ..7200 => format!("{} min", seconds / 60),
            seconds => format!("{} h", seconds / 3600),
        };
        let text = format!(
            "{age} ago, {} volume {}: {}: {}",
            disk.disk, alarm.volume, alarm.what, alarm.message
        );
        Line::from(Printable(text).to_string())
    });
    Paragraph::new(rows.collect::<Vec<_>>())
        .wrap(Wrap { trim: true })
        .block(titled("Recent alarms"))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::daemon::protocol::CacheStatus;

    #[test]
    fn rates_are_shown_and_names_cannot_move_the_cursor() {
        let look = |time, requests: u64| {
            let io = Io {
                requests,
                bytes: 4096 * requests,
                errors: 0,
                microseconds: 50 * requests,
            };
            let disk = DiskStatus {
                disk: "web1".into(),
                io: [("read".into(), io)].into(),
                cache: Some(CacheStatus {
                    disk: CacheUse {
                        hits: 3 * requests,
                        misses: requests,
                        ..CacheUse::default()
                    },
                    ..CacheStatus::default()
                }),
                ..DiskStatus::default()
            };
            let (path, block) = (Some("/a\x1b[2J".into()), "data".into());
            let row = Activity {
                disk: "web1".into(),
                volume: None,
                block,
                path,
                uid: Some(33),
                read: 2048,
                written: 0,
            };
            Look {
                time,
                disks: vec![disk],
                activity: vec![row],
            }
        };
        let (start, mut terminal) = (
            Instant::now(),
            Terminal::new(TestBackend::new(80, 24)).unwrap(),
        );
        let (earlier, latest) = (look(start, 100), look(start + Duration::from_secs(2), 612));
        terminal
            .draw(|frame| draw(frame, Some(&earlier), &latest))
            .unwrap();
        let words = terminal
            .backend()
            .to_string()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        for shown in [
            "web1 256 1 MiB 0 B 50 µs 75%",
            "web1 /a\\u{1b}[2J 2 KiB",
            "web1 33 2 KiB",
            "data 2 KiB",
        ] {
            assert!(words.contains(shown), "no {shown:?} in {words}");
        }
    }
}
