//! Access to raw structures and to inventories.

use super::{AddressSpaces, InventorySource};
use crate::model::error::Result;
use crate::model::volume::Reader;

/// Optional: what the offline tools need beyond a [`Tree`](super::Tree).
pub(crate) trait OfflineAccess {
    /// The address spaces that the header's pointers lead into, for `dump` and `corrupt`.
    fn address_spaces<'a>(&'a self, reader: &'a Reader<'a>) -> Result<Box<dyn AddressSpaces + 'a>>;

    /// What `convert` needs to rebuild the file system. `None` if it cannot convert from this format.
    fn inventory_source<'a>(
        &'a self,
        _reader: &'a Reader<'a>,
    ) -> Result<Option<Box<dyn InventorySource + 'a>>> {
        Ok(None)
    }
}
