//! Finds a physical volume's label, and from it the current text metadata.

use blksight_spec::lvm::{
    LVM_LABEL_SECTORS, LVM_SECTOR_SIZE, LvmLabel, LvmRing, LvmText, LvmTextFlags,
};
use blksight_spec::{Path, Place, View};

use crate::model::error::Result;
use crate::model::span::Span;
use crate::model::to_usize;
use crate::model::volume::Reader;

/// Eight times the capacity of a metadata area of the default size.
const MAX_TEXT: u64 = 4 << 20;

/// LVM puts one metadata area at the start of the volume, and optionally another at its end.
const MAX_AREAS: usize = 2;

pub(super) struct Label {
    pub(super) uuid: Vec<u8>,
    metadata_areas: Vec<Span>,
}

impl Label {
    /// In the sectors that can contain a label, every interpreted format has its superblock or nothing.
    /// So file content is never mistaken for a label.
    pub(super) fn find(volume: &Reader<'_>) -> Result<Option<Self>> {
        let span = Span::new(0, LVM_LABEL_SECTORS * LVM_SECTOR_SIZE);
        let bytes = volume.read_if_present(span)?.unwrap_or_default();
        let mut sectors = (0..).zip(bytes.chunks(to_usize(LVM_SECTOR_SIZE)));
        Ok(sectors.find_map(|(id, sector)| Self::parse(sector, Place { id, index: 0 }).ok()))
    }

    fn parse(sector: &[u8], place: Place) -> Result<Self> {
        let label = LvmLabel::parse(sector, place, Path::ROOT)?.constrained()?;
        label.check()?;
        let pv = label.pv()?;
        let areas = pv
            .areas()?
            .map(|area| area.map(|area| Span::new(area.start(), area.length())))
            .collect::<blksight_spec::Result<Vec<_>>>()?;
        let metadata = areas.split(|area| area.start == 0).nth(1);
        let metadata = metadata.unwrap_or_default().iter().take(MAX_AREAS);
        Ok(Self {
            uuid: pv.uuid().into(),
            metadata_areas: metadata.copied().collect(),
        })
    }

    /// The volume group's text metadata, from the first area where it is valid.
    pub(super) fn text(&self, volume: &Reader<'_>) -> Result<Option<String>> {
        let mut texts = self.metadata_areas.iter().map(|it| text_in(volume, *it));
        texts.find_map(Result::transpose).transpose()
    }
}

fn text_in(volume: &Reader<'_>, area: Span) -> Result<Option<String>> {
    if area.end() > volume.size() || area.len < LVM_SECTOR_SIZE {
        return Ok(None);
    }
    let header = volume.read(Span::new(area.start, LVM_SECTOR_SIZE))?;
    let ring = LvmRing::parse(&header, Place::default(), Path::ROOT)?;
    let place = ring.committed();
    let is_usable = ring.check().is_ok()
        && ring.start() == area.start
        && ring.length() <= area.len
        && place.start() != 0
        && place.length() <= MAX_TEXT
        && !place.flags().contains(LvmTextFlags::IGNORED);
    if !is_usable {
        return Ok(None);
    }
    let mut bytes = vec![0; to_usize(place.length())];
    let (head, tail) = bytes.split_at_mut(to_usize(ring.head_length()));
    volume.read_into(area.start + place.start(), head)?;
    volume.read_into(area.start + LVM_SECTOR_SIZE, tail)?;
    let is_valid = LvmText::parse(&bytes, Place::default(), ring.path())
        .is_ok_and(|text| text.node().check_checksums().is_ok());
    // The text quotes the command line that made it, which may be in any encoding.
    Ok(is_valid.then(|| String::from_utf8_lossy(&bytes).into_owned()))
}
