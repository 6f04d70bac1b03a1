//! Draws a space report for an 80-column terminal.

use std::fmt::{self, Display, Formatter};

use blksight_introspect::Class;

use super::report::{Map, Report};
use crate::output::{Printable, Size};

const CELLS_PER_ROW: usize = 64;
const BAR_WIDTH: u128 = 28;
/// ANSI colour codes, assigned to block types from the largest to the smallest.
const COLOURS: [u8; 12] = [32, 33, 34, 35, 36, 31, 92, 93, 94, 95, 96, 91];

fn size(bytes: u64) -> String {
    Size(bytes).to_string()
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// How one block type is drawn.
struct Symbol {
    ty: &'static str,
    letter: char,
    colour: Option<u8>,
}

impl Symbol {
    fn draw(&self, is_uppercase: bool, f: &mut Formatter<'_>) -> fmt::Result {
        let letter = match is_uppercase {
            true => self.letter.to_ascii_uppercase(),
            false => self.letter,
        };
        match self.colour {
            Some(colour) => write!(f, "\x1b[{colour}m{letter}\x1b[0m"),
            None => write!(f, "{letter}"),
        }
    }
}

/// Gives each block type the first letter of its name that no larger type has taken.
fn symbols(map: &Map, has_colour: bool) -> Vec<Symbol> {
    let (mut symbols, mut colours) = (Vec::<Symbol>::new(), COLOURS.into_iter().cycle());
    for total in &map.types {
        let is_free = total.class == Class::Free.name();
        let letters = total.ty.chars().filter(char::is_ascii_lowercase);
        let mut letters = letters.chain('a'..='z');
        let unused = letters.find(|letter| symbols.iter().all(|it| it.letter != *letter));
        symbols.push(Symbol {
            ty: total.ty,
            letter: if is_free { '.' } else { unused.unwrap_or('?') },
            colour: (has_colour && !is_free).then(|| colours.next()).flatten(),
        });
    }
    symbols
}

impl Report<'_> {
    fn draw_histogram(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(most) = self.histogram.iter().map(|bucket| bucket.bytes).max() else {
            return Ok(());
        };
        let (smallest, largest) = (size(self.smallest), size(self.largest));
        write!(f, ", of {smallest} to {largest}\n\n")?;
        write!(
            f,
            "{:>20} {:>9} {:>11} {:>7}",
            "Extent size", "Extents", "Free", "Share"
        )?;
        for bucket in &self.histogram {
            let bar = (BAR_WIDTH * u128::from(bucket.bytes)).div_ceil(most.into());
            let line = format!(
                "{:>8} to {:>8} {:>9} {:>11} {:>7} {}",
                size(bucket.from),
                size(bucket.below),
                bucket.extents,
                size(bucket.bytes),
                percent(bucket.bytes, self.free),
                (0..bar).map(|_| '#').collect::<String>()
            );
            write!(f, "\n{}", line.trim_end())?;
        }
        Ok(())
    }

    fn draw_map(&self, map: &Map, f: &mut Formatter<'_>) -> fmt::Result {
        let symbols = symbols(map, self.has_colour);
        let cell = size(map.cell_size);
        write!(
            f,
            "\n\nA cell is {cell}. Lower case means that less than half of it is in use.\n"
        )?;
        for (number, row) in (0..).zip(map.cells.chunks(CELLS_PER_ROW)) {
            write!(
                f,
                "\n{:>11}  ",
                size(number * CELLS_PER_ROW as u64 * map.cell_size)
            )?;
            for cell in row {
                let symbol = symbols.iter().find(|symbol| symbol.ty == cell.ty);
                symbol.map_or(Ok(()), |it| it.draw(cell.used >= map.cell_size / 2, f))?;
            }
        }
        writeln!(f)?;
        for (symbol, total) in symbols.iter().zip(&map.types) {
            write!(f, "\n{:>13}", "")?;
            symbol.draw(true, f)?;
            let (bytes, share) = (size(total.bytes), percent(total.bytes, self.size));
            write!(f, " {:<22} {bytes:>11} {share:>7}", total.ty)?;
        }
        Ok(())
    }
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "volume {} ({}): {} of {} free in {} extent{}",
            Printable(self.volume),
            self.fs,
            size(self.free),
            size(self.size),
            self.extents,
            if self.extents == 1 { "" } else { "s" }
        )?;
        self.draw_histogram(f)?;
        self.map
            .as_ref()
            .map_or(Ok(()), |map| self.draw_map(map, f))?;
        writeln!(f)
    }
}
