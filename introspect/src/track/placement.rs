//! Changes to a live volume that its driver would not make.

use std::sync::Arc;

use smallvec::SmallVec;

use super::follow::Attached;
use super::gate::Change;
use super::post::{Post, Shared};
use crate::files::Namespace;
use crate::fs::{Advance, Departure, Format};
use crate::map::{Claim, FREE};
use crate::volume::{Reader, Span};
use crate::{Class, Misplaced, Op, Result};

impl Attached {
    /// What is wrong with `change`, if the volume is live. It may turn out not to be.
    pub(super) fn misplacement(
        &self,
        post: &mut Post,
        shared: &Shared,
        change: &Change<'_>,
        data: &[u8],
    ) -> Result<Option<Misplaced>> {
        let state = &self.indexed.state;
        if post.guard.take_opening() {
            post.liveness.reset();
        }
        if post.guard.take_probe() {
            post.liveness.probed();
        }
        if !post.liveness.is_live() || !state.status().has_commits || !shared.observer.verifies() {
            return Ok(None);
        }
        let (volume, staged) = (
            Arc::clone(&post.volume),
            change.staged(&*shared.device, data),
        );
        let written: SmallVec<[_; 2]> = change.spans(&volume).collect();
        let at = Advance {
            reader: &Reader::new(&staged, &volume),
            written: &written,
            map: &self.indexed.map,
            is_live: true,
        };
        let meets_signature = post.changes_signature(change);
        let before = Reader::new(&*shared.device, &volume);
        let Some(departure) = self.departure(&at, &before, meets_signature)? else {
            return Ok(None);
        };
        if post
            .liveness
            .is_reformat(change.op == Op::Erase, meets_signature)
        {
            post.liveness.reset();
            return Ok(None);
        }
        self.describe(departure, change, &before, post).map(Some)
    }

    fn departure(
        &self,
        at: &Advance<'_>,
        before: &Reader<'_>,
        meets_signature: bool,
    ) -> Result<Option<Departure>> {
        let state = &self.indexed.state;
        let mut claims = at.written.iter().flat_map(|span| at.map.structures(*span));
        if at.written.iter().any(|span| state.disturbs(at.map, *span)) {
            let claim = claims.find(|claim| state.disturbs(at.map, claim.span));
            let (rule, complaint) = match claim.map(|claim| claim.ty.class()) {
                Some(Class::Journal) => ("log-overwritten", "which recovery still needs"),
                _ => ("metadata-overwritten", "and would change the last commit"),
            };
            let span = claim.map_or(at.written[0], |claim| claim.span);
            return Ok(Some(Departure {
                rule,
                span,
                complaint: complaint.into(),
            }));
        }
        let is_ours = |format: &Format| format.name == self.format.name;
        if meets_signature && !Format::identify(at.reader).is_ok_and(is_ours) {
            let superblock = claims.find(|claim| claim.ty.name() == "superblock");
            return Ok(Some(Departure {
                rule: "signature-destroyed",
                span: superblock.map_or(at.written[0], |claim| claim.span),
                complaint: "after which the file system could not be recognised".into(),
            }));
        }
        state.departure(at, before)
    }

    fn describe(
        &self,
        departure: Departure,
        change: &Change<'_>,
        reader: &Reader<'_>,
        post: &Post,
    ) -> Result<Misplaced> {
        let byte = Span::new(departure.span.start, 1);
        let claim = self
            .indexed
            .map
            .structures(byte)
            .next()
            .unwrap_or(Claim::new(&FREE, byte));
        let tree = self.indexed.state.tree(reader)?;
        let holder = tree
            .holders(&claim)
            .ok()
            .and_then(|holders| holders.into_iter().next());
        let file = holder.map_or(claim.owner, |holder| holder.file);
        let path = Namespace::new(&*tree, &self.indexed.names)
            .paths(file)
            .next();
        Ok(Misplaced {
            rule: departure.rule,
            op: change.op,
            offset: post
                .volume
                .locate(byte)
                .next()
                .map_or(change.offset, |part| part.disk),
            ty: claim.ty,
            file,
            path: path.and_then(Result::ok),
            complaint: departure.complaint,
        })
    }
}
