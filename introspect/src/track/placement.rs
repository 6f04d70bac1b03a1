//! Changes to a mounted volume that its driver would not make.

use smallvec::SmallVec;

use super::context::{Shared, VolumeContext};
use super::follow::Attached;
use super::gate::WriteRequest;
use crate::formats;
use crate::model::contract::{WriteContext, WriteViolation};
use crate::model::device::Op;
use crate::model::error::{Error, Result};
use crate::model::map::{Claim, Class, FREE};
use crate::model::namespace::Namespace;
use crate::model::proposal::MisplacedWrite;
use crate::model::span::Span;
use crate::model::volume::Reader;

/// Whether a change is where the volume's driver could have put it.
pub(super) enum Placement {
    /// The volume is not mounted or has no commits, or no policy verifies.
    Unchecked,
    /// The change overwrites nothing that it must not.
    Valid,
    Misplaced(MisplacedWrite),
}

/// Something that a change overwrites, and that no commit would.
#[derive(Clone, Copy)]
pub(super) enum Overwritten {
    /// A part of the committed state.
    State,
    /// The bytes that identify the format.
    Signature,
}

impl Attached {
    /// Checks `change` if the volume is mounted. The change itself may show that it no longer is.
    pub(super) fn check_placement(
        &self,
        ctx: &mut VolumeContext,
        shared: &Shared,
        change: &WriteRequest<'_>,
    ) -> Result<Placement> {
        let state = &self.indexed.state;
        if ctx.filter.take_mount_read() {
            ctx.mount_state.reset();
        }
        if ctx.filter.take_signature_read() {
            ctx.mount_state.probed();
        }
        if !ctx.mount_state.is_mounted()
            || !state.status().has_commits
            || !shared.policies.verifies()
        {
            return Ok(Placement::Unchecked);
        }
        let (volume, staged) = (&ctx.volume, change.staged(&*shared.device));
        let written: SmallVec<[_; 2]> = change.spans(volume).collect();
        let at = WriteContext {
            reader: &Reader::new(&staged, volume),
            written: &written,
            map: &self.indexed.map,
            is_mounted: true,
        };
        let changes_signature = ctx.changes_signature(change);
        let before = Reader::new(&*shared.device, volume);
        let checks = state.placement_checks();
        let violation = match self.overwritten(ctx, change, &at, &before)? {
            Some(overwritten) => Some(self.violation(overwritten, &at)),
            None => checks.map_or(Ok(None), |it| it.check_content(&at, &before))?,
        };
        let Some(violation) = violation else {
            return Ok(Placement::Valid);
        };
        if ctx.mount_state.is_reformat(change.op, changes_signature)
            || changes_signature
                && checks.map_or(Ok(false), |it| it.is_device_being_replaced(&before))?
        {
            ctx.mount_state.reset();
            return Ok(Placement::Unchecked);
        }
        self.describe(violation, change, &before, ctx)
            .map(Placement::Misplaced)
    }

    /// What `change` overwrites, if no commit can explain it. `before` is the volume without it.
    pub(super) fn overwritten(
        &self,
        ctx: &VolumeContext,
        change: &WriteRequest<'_>,
        at: &WriteContext<'_>,
        before: &Reader<'_>,
    ) -> Result<Option<Overwritten>> {
        let state = &self.indexed.state;
        let overwrites_live = |span: &Span| state.overwrites_live(at.map, *span);
        if at.written.iter().any(overwrites_live) {
            let checks = state.placement_checks().filter(|_| change.op == Op::Write);
            let is_repair = match checks.map_or(Ok(false), |it| it.is_repair(at, before)) {
                Err(error) if error.is_damage() => false,
                other => other?,
            };
            return Ok((!is_repair).then_some(Overwritten::State));
        }
        let is_wiped = ctx.changes_signature(change)
            && match formats::identify(at.reader) {
                Ok(format) => format.name != self.format.name,
                // A read that failed says nothing about the signature.
                Err(error @ (Error::Io(_) | Error::Limit(_))) => return Err(error),
                Err(_) => true,
            };
        Ok(is_wiped.then_some(Overwritten::Signature))
    }

    fn violation(&self, overwritten: Overwritten, at: &WriteContext<'_>) -> WriteViolation {
        let mut claims = at.written.iter().flat_map(|span| at.map.structures(*span));
        let claim = claims.find(|claim| match overwritten {
            Overwritten::State => self.indexed.state.overwrites_live(at.map, claim.span),
            Overwritten::Signature => claim.ty.name() == "superblock",
        });
        let (rule, complaint) = match (overwritten, claim.map(|claim| claim.ty.class())) {
            (Overwritten::State, Some(Class::Journal)) => {
                ("log-overwritten", "which recovery still needs")
            }
            (Overwritten::State, _) => ("metadata-overwritten", "and would change the last commit"),
            (Overwritten::Signature, _) => (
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
        change: &WriteRequest<'_>,
        reader: &Reader<'_>,
        ctx: &VolumeContext,
    ) -> Result<MisplacedWrite> {
        let byte = Span::new(violation.span.start, 1);
        let claim = self.indexed.map.structures(byte).next();
        let claim = claim.unwrap_or(Claim::new(&FREE, byte));
        let tree = self.indexed.state.tree(reader)?;
        let owners = tree.owners_of(&claim).unwrap_or_default();
        let file = owners.first().map_or(claim.owner, |owner| owner.file);
        let part = ctx.volume.locate(byte).next();
        let path = Namespace::new(&*tree, &self.indexed.names)
            .paths(file)
            .next();
        Ok(MisplacedWrite {
            rule: violation.rule,
            op: change.op,
            offset: part.map_or(change.offset, |part| part.disk),
            ty: claim.ty,
            file,
            path: path.and_then(Result::ok),
            complaint: violation.complaint,
        })
    }
}
