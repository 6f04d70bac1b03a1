//! LZO-RLE: Linux's variant of LZO1X, which has an instruction for a run of zeros. No crate reads it.
//!
//! A stream is a list of instructions. Each match or run of zeros is followed by up to three literal
//! bytes, and the number of literals that were copied last selects the meaning of opcodes below 16.

/// The first byte of a stream that has a version.
const VERSION_MARK: u8 = 17;
/// The distance that marks the end of the stream.
const END: usize = 0x4000;

struct Decoder<'a> {
    input: &'a [u8],
    output: &'a mut [u8],
    /// The number of bytes that have been produced.
    len: usize,
}

/// Returns the length of the result. `None` if the stream is invalid, or the result does not fit.
pub(super) fn decompress(input: &[u8], output: &mut [u8]) -> Option<usize> {
    let (has_zero_runs, input) = match input {
        [VERSION_MARK, version, rest @ ..] if rest.len() >= 3 => (*version > 0, rest),
        _ => (false, input),
    };
    let mut decoder = Decoder {
        input,
        output,
        len: 0,
    };
    let mut literals = 0;
    if *input.first()? > VERSION_MARK {
        literals = decoder.byte()? - usize::from(VERSION_MARK);
    }
    loop {
        decoder.copy_literals(literals)?;
        let opcode = decoder.byte()?;
        literals = match (opcode, decoder.input) {
            (0..16, _) if literals == 0 => decoder.length(opcode, 15)? + 3,
            (0..16, _) => {
                let (base, len) = if literals < 4 { (1, 2) } else { (0x801, 3) };
                let distance = base + (opcode >> 2) + (decoder.byte()? << 2);
                decoder.copy_match(distance, len)?;
                opcode & 3
            }
            (24..32, [0xfc..=0xff, 0xff, ..]) if has_zero_runs => {
                let word = decoder.word()?;
                let len = (decoder.byte()? << 3 | opcode & 7) + 4;
                decoder.append(len)?.fill(0);
                word & 3
            }
            (16..32, _) => {
                let (len, word) = (decoder.length(opcode, 7)? + 2, decoder.word()?);
                match END + ((opcode & 8) << 11) + (word >> 2) {
                    END => return decoder.input.is_empty().then_some(decoder.len),
                    distance => decoder.copy_match(distance, len)?,
                }
                word & 3
            }
            (32..64, _) => {
                let (len, word) = (decoder.length(opcode, 31)? + 2, decoder.word()?);
                decoder.copy_match(1 + (word >> 2), len)?;
                word & 3
            }
            _ => {
                let distance = 1 + (opcode >> 2 & 7) + (decoder.byte()? << 3);
                decoder.copy_match(distance, (opcode >> 5) + 1)?;
                opcode & 3
            }
        };
    }
}

impl Decoder<'_> {
    fn byte(&mut self) -> Option<usize> {
        self.input.split_off_first().map(|byte| usize::from(*byte))
    }

    fn word(&mut self) -> Option<usize> {
        Some(self.byte()? | self.byte()? << 8)
    }

    /// The length in the `mask` bits of an opcode. If those are zero, it continues in the next bytes.
    fn length(&mut self, opcode: usize, mask: usize) -> Option<usize> {
        if opcode & mask != 0 {
            return Some(opcode & mask);
        }
        let zeros = self.input.iter().position(|byte| *byte != 0)?;
        self.input = &self.input[zeros..];
        Some(mask + zeros * 255 + self.byte()?)
    }

    /// Takes the next `len` bytes of the output.
    fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        let bytes = self.output.get_mut(self.len..self.len + len)?;
        self.len += len;
        Some(bytes)
    }

    fn copy_literals(&mut self, len: usize) -> Option<()> {
        let literals = self.input.split_off(..len)?;
        self.append(len)?.copy_from_slice(literals);
        Some(())
    }

    /// A match that is longer than its distance repeats the bytes that it has produced.
    fn copy_match(&mut self, distance: usize, len: usize) -> Option<()> {
        let (from, mut to) = (self.len.checked_sub(distance)?, self.len);
        self.append(len)?;
        while to < self.len {
            let part = (to - from).min(self.len - to);
            self.output.copy_within(from..from + part, to);
            to += part;
        }
        Some(())
    }
}
