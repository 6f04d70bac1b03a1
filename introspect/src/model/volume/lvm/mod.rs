//! Finds the LVM2 logical volumes on one disk.

mod group;
mod label;
mod text;

use std::cmp::Reverse;

use group::{Extents, Group};
use label::Label;
use text::Section;

use super::{Reader, Volume};
use crate::model::HashSet;
use crate::model::device::Device;
use crate::model::error::Result;
use crate::model::span::Span;

/// The type that is reported for a physical volume which yields no logical volume.
pub(crate) const LVM_MEMBER: &str = "LVM2_member";

pub(crate) fn is_physical_volume(volume: &Reader<'_>) -> Result<bool> {
    Ok(Label::find(volume)?.is_some())
}

struct Member {
    /// Its position among the candidates.
    index: usize,
    span: Span,
    label: Label,
    text: Option<String>,
}

/// Replaces the physical volumes among `candidates`, which are partitions or a whole disk, with their
/// logical volumes. A physical volume that yields none is kept, so that it is still listed.
pub(super) fn expand(device: &dyn Device, mut candidates: Vec<Volume>) -> Result<Vec<Volume>> {
    let mut members = Vec::new();
    for (index, volume) in candidates.iter().enumerate() {
        let reader = Reader::new(device, volume);
        if let Some((label, start)) = Label::find(&reader)?.zip(volume.start()) {
            members.push(Member {
                index,
                span: Span::new(start.0, volume.size()),
                text: label.text(&reader)?,
                label,
            });
        }
    }

    // The members of a group mostly have the same text.
    let mut seen = HashSet::default();
    let texts = members.iter().filter_map(|member| member.text.as_deref());
    let texts = texts.filter(|text| seen.insert(*text));
    let texts: Vec<_> = texts.filter_map(Section::parse).collect();
    // An update reaches the members one after another, and takes effect with the first.
    let mut groups: Vec<_> = texts.iter().filter_map(Group::new).collect();
    groups.sort_by_key(|group| Reverse(group.version));
    let (mut ids, mut names) = (HashSet::default(), HashSet::default());
    groups.retain(|group| ids.insert(group.id) && names.insert(group.name));
    groups.sort_by_key(|group| group.name);

    let (mut logical, mut replaced) = (Vec::new(), HashSet::default());
    for group in groups {
        let (mut extents, mut own) = (Extents::default(), Vec::new());
        for member in members.iter().filter(|m| !replaced.contains(&m.index)) {
            // A second physical volume with the same name is a copy, which LVM does not use.
            if let Some((name, span)) = group.member(&member.label.uuid, member.span)
                && !extents.contains_key(name)
            {
                extents.insert(name, span);
                own.push(member.index);
            }
        }
        let volumes = group.volumes(&extents).unwrap_or_default();
        if !own.is_empty() && !volumes.is_empty() {
            logical.extend(volumes);
            replaced.extend(own);
        }
    }

    for member in &members {
        candidates[member.index].unreadable_as = Some(LVM_MEMBER);
    }
    let kept = candidates.into_iter().enumerate();
    let kept = kept.filter(|(index, _)| !replaced.contains(index));
    Ok(kept.map(|(_, volume)| volume).chain(logical).collect())
}
