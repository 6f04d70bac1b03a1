//! Released methods under their old names.

use std::io;

use crate::Image;

impl Image {
    #[doc(hidden)]
    #[deprecated(note = "use `is_inactive`")]
    pub fn is_away(&self) -> bool {
        self.is_inactive()
    }

    #[doc(hidden)]
    #[deprecated(note = "use `prefetch`")]
    pub fn expect(&self, offset: u64, len: u64) {
        self.prefetch(offset, len);
    }

    #[doc(hidden)]
    #[deprecated(note = "use `write_uncached`")]
    pub fn overwrite(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.write_uncached(buf, offset)
    }
}
