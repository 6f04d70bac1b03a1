//! Checks that each pattern matches a file of one volume, and suggests a correction if not.
//!
//! The first match is final. So files that come and go cause no events, and a commit costs nothing
//! once every pattern has matched.

use std::collections::{HashSet, VecDeque};
use std::mem;

use blksight_introspect::{Action, FileId, FilePath, Files, Kind, Transaction, View};

use crate::Globs;
use crate::globs::normalised;
use crate::selection::{Matcher, Name};

/// The most names that are read in search of a match, and of a suggestion. Commits wait meanwhile.
const MAX_SEARCH_NAMES: usize = 500_000;
const MAX_SUGGESTION_NAMES: usize = 20_000;
/// The most directories that are tried in the place of a pattern's first name.
const MAX_SUGGESTION_DIRS: usize = 32;

pub(super) struct Pattern {
    pub(super) policy: &'static str,
    /// The pattern as the operator wrote it.
    pub(super) text: String,
    glob: Globs,
    /// Paths whose appearance triggers another search for a suggestion.
    near_misses: Globs,
}

impl Pattern {
    pub(super) fn new(policy: &'static str, text: &str) -> Option<Self> {
        let near_misses = [format!("**/{text}"), format!("{text}/**")];
        Some(Self {
            policy,
            text: text.into(),
            glob: Globs::new(&[text]).ok()?,
            near_misses: Globs::new(&near_misses).unwrap_or_default(),
        })
    }

    /// A directory gives events, but has no content to protect or to shred.
    fn applies_to(&self, kind: Kind) -> bool {
        kind != Kind::Dir || self.policy == "watch"
    }

    /// Possible corrections, the likeliest first. `names` are the paths near the root.
    fn variants(&self, names: &[FilePath]) -> Vec<String> {
        let text = normalised(&self.text);
        let Some(relative) = text.strip_prefix('/') else {
            return Vec::new();
        };
        let (first, rest) = relative.split_at(relative.find('/').unwrap_or(relative.len()));
        // The root may be a subvolume, /home may be /@home, and /bin may be a link to /usr/bin.
        let ends_in_first = |path: &&FilePath| {
            let name = path.split_last().and_then(|it| str::from_utf8(it.1).ok());
            name.is_some_and(|it| it.trim_start_matches('@').eq_ignore_ascii_case(first))
        };
        let moved = names.iter().filter(ends_in_first).take(MAX_SUGGESTION_DIRS);
        let moved = moved.filter(|path| path.is_plain());
        let moved = moved.map(|path| globset::escape(&path.to_string()) + rest);
        // The volume may be mounted at the first name.
        let is_named = rest.chars().nth(1).is_some_and(|next| next != '*');
        let paths = moved.chain(is_named.then(|| rest.into()));
        // The pattern may name a directory where its contents were meant.
        (paths.flat_map(|path| [path.clone(), path + "/**"])).collect()
    }
}

/// A pattern that a walk looks for. Its matcher makes a path's cost independent of its depth.
struct Candidate<'a> {
    pattern: &'a Pattern,
    matcher: Matcher,
}

impl<'a> Candidate<'a> {
    fn new(pattern: &'a Pattern) -> Self {
        let matcher = Matcher::new(&pattern.glob);
        Self { pattern, matcher }
    }

    fn may_match_below(&self, dir: &FilePath) -> bool {
        self.matcher.below(dir).is_some()
    }
}

/// A breadth-first walk that reads a limited number of names. It skips damaged directories.
struct Walk<'a, 'f> {
    files: &'a Files<'f>,
    unread: VecDeque<Name>,
    seen: HashSet<FileId>,
    names_left: usize,
}

impl<'a, 'f> Walk<'a, 'f> {
    /// Without `roots`, it starts at the root directory.
    fn new(files: &'a Files<'f>, roots: Option<Vec<Name>>, names_left: usize) -> Self {
        let roots = roots.unwrap_or_else(|| vec![(files.root(), FilePath::default())]);
        Self {
            files,
            unread: roots.into(),
            seen: HashSet::new(),
            names_left,
        }
    }

    /// The entries of the next directory that is `wanted`.
    fn next_entries(&mut self, wanted: impl Fn(&FilePath) -> bool) -> Option<Vec<Name>> {
        while self.names_left > 0 {
            let (dir, path) = self.unread.pop_front()?;
            if wanted(&path) && self.seen.insert(dir) {
                let entries = self.files.entries(dir, &path).unwrap_or_default();
                self.names_left = self.names_left.saturating_sub(entries.len());
                return Some(entries);
            }
        }
        None
    }

    /// Returns a file's kind, and queues it if it is a directory.
    fn visit(&mut self, (file, path): &Name) -> Option<Kind> {
        let kind = self.files.stat(*file).ok()??.kind;
        (self.unread).extend((kind == Kind::Dir).then(|| (*file, path.clone())));
        Some(kind)
    }

    /// Removes from `left` the patterns that match. Directories stay unread only at the limit.
    fn remove_matching(&mut self, left: &mut Vec<Candidate<'_>>) {
        let may_match_below = |left: &[Candidate<'_>], path: &FilePath| {
            left.iter().any(|it| it.may_match_below(path))
        };
        while let Some(entries) = self.next_entries(|dir| may_match_below(left, dir)) {
            for entry @ (_, path) in &entries {
                if (may_match_below(left, path) || left.iter().any(|it| it.matcher.matches(path)))
                    && let Some(kind) = self.visit(entry)
                {
                    left.retain(|it| !(it.pattern.applies_to(kind) && it.matcher.matches(path)));
                }
            }
        }
    }
}

/// The names nearest to the root, in that order.
fn names_near_root(files: &Files<'_>) -> Vec<FilePath> {
    let (mut walk, mut names) = (Walk::new(files, None, MAX_SUGGESTION_NAMES), Vec::new());
    while let Some(entries) = walk.next_entries(|_| true) {
        for entry in entries.into_iter().take(MAX_SUGGESTION_NAMES) {
            walk.visit(&entry);
            names.push(entry.1);
        }
    }
    names
}

/// The likeliest variant of a pattern that does match.
fn suggest(pattern: &Pattern, files: &Files<'_>, names: &[FilePath]) -> Option<String> {
    let mut names_left = MAX_SUGGESTION_NAMES;
    pattern.variants(names).into_iter().find(|text| {
        let variant = (names_left > 0).then(|| Pattern::new(pattern.policy, text));
        variant.flatten().is_some_and(|variant| {
            let mut walk = Walk::new(files, None, names_left);
            let mut left = vec![Candidate::new(&variant)];
            walk.remove_matching(&mut left);
            names_left = walk.names_left;
            left.is_empty()
        })
    })
}

#[derive(Clone, PartialEq)]
pub(super) enum Outcome {
    Matched,
    /// With a pattern that would match.
    Unmatched(Option<String>),
    /// There were too many names to read.
    Undecided,
}

/// When a suggestion is next looked for.
#[derive(Clone, Copy, PartialEq)]
enum Suggest {
    /// With the first search.
    First,
    /// Once a path appears that nearly matches.
    OnNearMatch,
    /// Such a path has appeared, so one last search is due.
    Last,
    Never,
}

pub(super) struct Search {
    /// Indexed like the patterns.
    outcomes: Vec<(Outcome, Suggest)>,
    /// Directories that have appeared with contents. `None` until the first search.
    unread: Option<Vec<Name>>,
    has_changed: bool,
}

impl Search {
    pub(super) fn new(patterns: &[Pattern]) -> Self {
        Self {
            outcomes: vec![(Outcome::Unmatched(None), Suggest::First); patterns.len()],
            unread: None,
            has_changed: true,
        }
    }

    pub(super) fn outcome(&self, pattern: usize) -> &Outcome {
        &self.outcomes[pattern].0
    }

    pub(super) fn record_commit(&mut self, patterns: &[Pattern], transaction: &Transaction) {
        for (pattern, (outcome, suggest)) in patterns.iter().zip(&mut self.outcomes) {
            for operation in &transaction.operations {
                if !matches!(outcome, Outcome::Unmatched(_)) {
                    break;
                }
                let (path, kind) = (&operation.path, operation.stat.kind);
                let adds_subtree = match operation.action {
                    Action::Create | Action::Link => false,
                    Action::Rename { .. } | Action::CreateSubvolume { .. } => kind == Kind::Dir,
                    _ => continue,
                };
                if pattern.applies_to(kind) && pattern.glob.matches(path) {
                    (*outcome, self.has_changed) = (Outcome::Matched, true);
                } else if adds_subtree && pattern.glob.may_match_below(path) {
                    let unread = self.unread.iter_mut();
                    unread.for_each(|unread| unread.push((operation.file, path.clone())));
                } else if *suggest == Suggest::OnNearMatch
                    && pattern.applies_to(kind)
                    && pattern.near_misses.matches(path)
                {
                    *suggest = Suggest::Last;
                }
            }
        }
    }

    /// Runs the searches that are due, and returns whether any outcome has changed.
    pub(super) fn update(&mut self, patterns: &[Pattern], view: &View<'_>) -> bool {
        let roots = self.unread.replace(Vec::new());
        let is_due = |(outcome, suggest): &(Outcome, Suggest)| {
            *outcome == Outcome::Unmatched(None)
                && matches!(suggest, Suggest::First | Suggest::Last)
        };
        if roots.as_ref().is_some_and(|roots| !roots.is_empty()) || self.outcomes.iter().any(is_due)
        {
            self.has_changed = true;
            // A volume whose files cannot be read goes blind, which is reported.
            let _ = view.files(|files| {
                self.search(patterns, files, roots);
                let mut names = None;
                let each = patterns.iter().zip(&mut self.outcomes);
                for (pattern, (outcome, next)) in each.filter(|(_, it)| is_due(it)) {
                    let names = names.get_or_insert_with(|| names_near_root(files));
                    *outcome = Outcome::Unmatched(suggest(pattern, files, names));
                    *next = match next {
                        Suggest::First => Suggest::OnNearMatch,
                        _ => Suggest::Never,
                    };
                }
            });
        }
        mem::take(&mut self.has_changed)
    }

    fn search(&mut self, patterns: &[Pattern], files: &Files<'_>, roots: Option<Vec<Name>>) {
        let mut walk = Walk::new(files, roots, MAX_SEARCH_NAMES);
        let mut unmatched: Vec<_> = patterns.iter().zip(&mut self.outcomes).collect();
        unmatched.retain(|(_, (outcome, _))| matches!(outcome, Outcome::Unmatched(_)));
        let mut left = unmatched.iter().map(|it| Candidate::new(it.0)).collect();
        walk.remove_matching(&mut left);
        for (pattern, (outcome, _)) in unmatched {
            match left.iter().find(|it| std::ptr::eq(it.pattern, pattern)) {
                None => *outcome = Outcome::Matched,
                Some(it) if walk.unread.iter().any(|(_, dir)| it.may_match_below(dir)) => {
                    let text = &pattern.text;
                    tracing::warn!("{text} matches none of the first {MAX_SEARCH_NAMES} names");
                    *outcome = Outcome::Undecided;
                }
                Some(_) => {}
            }
        }
    }
}
