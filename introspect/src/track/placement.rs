//! Changes to a live volume that its driver would not make.

use std::sync::Arc;

use smallvec::SmallVec;

use super::context::{Post, Shared};
use super::follow::Attached;
use super::gate::Change;
use crate::formats;
use crate::model::contract::{Format, WriteContext, WriteViolation};
use crate::model::device::Op;
use crate::model::error::Result;
use crate::model::map::{Claim, Class, FREE};
use crate::model::namespace::Namespace;
use crate::model::proposal::MisplacedWrite;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// What a change overwrites, that no commit would.
#[derive(Clone, Copy)]
pub(super) enum Breach {
    /// A part of the committed state.
    State,
    /// What the format is recognised by.
    Signature,
}

impl Attached {
    /// What is wrong with `change`, if the volume is live. It may turn out not to be.
    pub(super) fn misplacement(
        &self,
        post: &mut Post,
        shared: &Shared,
        change: &Change<'_>,
        data: &[u8],
    ) -> Result<Option<MisplacedWrite>> {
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
        let at = WriteContext {
            reader: &Reader::new(&staged, &volume),
            written: &written,
            map: &self.indexed.map,
            is_live: true,
        };
        let meets_signature = post.changes_signature(change);
        let before = Reader::new(&*shared.device, &volume);
        let checks = state.placement_checks();
        let violation = match self.breach(post, change, &at, &before)? {
            Some(breach) => Some(self.violation(breach, &at)),
            None => checks.map_or(Ok(None), |it| it.check_content(&at, &before))?,
        };
        let Some(violation) = violation else {
            post.is_in_place = true;
            return Ok(None);
        };
        if post
            .liveness
            .is_reformat(change.op != Op::Write, meets_signature)
            || meets_signature
                && checks.map_or(Ok(false), |it| it.is_device_being_replaced(&before))?
        {
            post.liveness.reset();
            return Ok(None);
        }
        self.describe(violation, change, &before, post).map(Some)
    }

    /// What `change` does that no commit can explain. `before` is the volume without it.
    pub(super) fn breach(
        &self,
        post: &Post,
        change: &Change<'_>,
        at: &WriteContext<'_>,
        before: &Reader<'_>,
    ) -> Result<Option<Breach>> {
        let state = &self.indexed.state;
        if at
            .written
            .iter()
            .any(|span| state.overwrites_live(at.map, *span))
        {
            let checks = state.placement_checks().filter(|_| change.op == Op::Write);
            let is_repair = match checks.map_or(Ok(false), |it| it.is_repair(at, before)) {
                Err(error) if error.is_damage() => false,
                other => other?,
            };
            return Ok((!is_repair).then_some(Breach::State));
        }
        let is_ours = |format: &Format| format.name == self.format.name;
        let is_wiped =
            post.changes_signature(change) && !formats::identify(at.reader).is_ok_and(is_ours);
        Ok(is_wiped.then_some(Breach::Signature))
    }

    fn violation(&self, breach: Breach, at: &WriteContext<'_>) -> WriteViolation {
        let mut claims = at.written.iter().flat_map(|span| at.map.structures(*span));
        let claim = claims.find(|claim| match breach {
            Breach::State => self.indexed.state.overwrites_live(at.map, claim.span),
            Breach::Signature => claim.ty.name() == "superblock",
        });
        let (rule, complaint) = match (breach, claim.map(|claim| claim.ty.class())) {
            (Breach::State, Some(Class::Journal)) => {
                ("log-overwritten", "which recovery still needs")
            }
            (Breach::State, _) => ("metadata-overwritten", "and would change the last commit"),
            (Breach::Signature, _) => (
                "signature-destroyed",
                "after which the file system could not be recognised",
            ),
        };
        WriteViolation {
            rule,
            span: claim.map_or(at.written[0], |claim| claim.span),
            complaint: complaint.into(),
        }
    }

    fn describe(
        &self,
        violation: WriteViolation,
        change: &Change<'_>,
        reader: &Reader<'_>,
        post: &Post,
    ) -> Result<MisplacedWrite> {
        let byte = Span::new(violation.span.start, 1);
        let claim = self
            .indexed
            .map
            .structures(byte)
            .next()
            .unwrap_or(Claim::new(&FREE, byte));
        let tree = self.indexed.state.tree(reader)?;
        let holder = tree
            .owners_of(&claim)
            .ok()
            .and_then(|holders| holders.into_iter().next());
        let file = holder.map_or(claim.owner, |holder| holder.file);
        let path = Namespace::new(&*tree, &self.indexed.names)
            .paths(file)
            .next();
        Ok(MisplacedWrite {
            rule: violation.rule,
            op: change.op,
            offset: post
                .volume
                .locate(byte)
                .next()
                .map_or(change.offset, |part| part.disk),
            ty: claim.ty,
            file,
            path: path.and_then(Result::ok),
            complaint: violation.complaint,
        })
    }
}
