//! Finds out whether each pattern matches a file of one volume, and what it may have meant if not.
//!
//! A search ends at the first match, which then stands. So files that come and go give no events,
//! and a commit costs nothing once every pattern has matched.

use std::collections::{HashSet, VecDeque};
use std::mem;

use blksight_introspect::{Action, FileId, FilePath, Files, Kind, Transaction, View};

use crate::Globs;
use crate::globs::normalised;
use crate::selection::Matcher;

/// The most names that are read in search of a match, and of a suggestion. Commits wait meanwhile.
const NAMES_FOR_MATCHES: usize = 500_000;
const NAMES_FOR_SUGGESTIONS: usize = 20_000;
/// The most directories that are tried in the place of a pattern's first name.
const PLACES_FOR_SUGGESTIONS: usize = 32;

type Named = (FileId, FilePath);

pub(super) struct Pattern {
    pub(super) policy: &'static str,
    /// As it was written.
    pub(super) text: String,
    glob: Globs,
    /// Paths that would be worth a suggestion.
    near: Globs,
}

impl Pattern {
    pub(super) fn new(policy: &'static str, text: &str) -> Option<Self> {
        let near = [format!("**/{text}"), format!("{text}/**")];
        Some(Self {
            policy,
            text: text.into(),
            glob: Globs::new(&[text]).ok()?,
            near: Globs::new(&near).unwrap_or_default(),
        })
    }

    /// A directory gives events, but has no content to protect or to shred.
    fn counts(&self, kind: Kind) -> bool {
        kind != Kind::Dir || self.policy == "watch"
    }

    /// What it may have been meant as, the likeliest first. `names` are those near the root.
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
        let moved = names
            .iter()
            .filter(ends_in_first)
            .take(PLACES_FOR_SUGGESTIONS);
        let moved = moved.filter(|path| path.is_plain());
        let moved = moved.map(|path| globset::escape(&path.to_string()) + rest);
        // The volume may be mounted at the first name.
        let is_named = rest.chars().nth(1).is_some_and(|next| next != '*');
        let paths = moved.chain(is_named.then(|| rest.into()));
        // It may name a directory, and mean what lies below.
        (paths.flat_map(|path| [path.clone(), path + "/**"])).collect()
    }
}

/// A pattern during one walk. Its matcher makes the cost of a path independent of its depth.
struct Sought<'a> {
    index: usize,
    pattern: &'a Pattern,
    matcher: Matcher,
}

impl<'a> Sought<'a> {
    fn new(index: usize, pattern: &'a Pattern) -> Self {
        Self {
            index,
            pattern,
            matcher: Matcher::new(&pattern.glob),
        }
    }

    fn may_match_below(&self, dir: &FilePath) -> bool {
        self.matcher.below(dir).is_some()
    }
}

/// Breadth-first, with a limit on the names that it reads. Damage hides what lies behind it.
struct Walk<'a, 'f> {
    files: &'a Files<'f>,
    unread: VecDeque<Named>,
    seen: HashSet<FileId>,
    names_left: usize,
}

impl<'a, 'f> Walk<'a, 'f> {
    fn new(files: &'a Files<'f>, tops: Vec<Named>, names_left: usize) -> Self {
        Self {
            files,
            unread: tops.into(),
            seen: HashSet::new(),
            names_left,
        }
    }

    fn from_root(files: &'a Files<'f>, names_left: usize) -> Self {
        Self::new(files, vec![(files.root(), FilePath::default())], names_left)
    }

    /// What the next directory holds, of those that are `wanted`.
    fn next_entries(&mut self, wanted: impl Fn(&FilePath) -> bool) -> Option<Vec<Named>> {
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

    /// The kind of a file. A directory is read later.
    fn visit(&mut self, (file, path): &Named) -> Option<Kind> {
        let kind = self.files.stat(*file).ok()??.kind;
        (self.unread).extend((kind == Kind::Dir).then(|| (*file, path.clone())));
        Some(kind)
    }

    /// Removes the patterns that match. Directories stay unread only if it reaches its limit.
    fn remove_matching(&mut self, left: &mut Vec<Sought<'_>>) {
        let leads_on =
            |left: &[Sought<'_>], path: &FilePath| left.iter().any(|it| it.may_match_below(path));
        while let Some(entries) = self.next_entries(|dir| leads_on(left, dir)) {
            for entry @ (_, path) in &entries {
                if (leads_on(left, path) || left.iter().any(|it| it.matcher.matches(path)))
                    && let Some(kind) = self.visit(entry)
                {
                    left.retain(|it| !(it.pattern.counts(kind) && it.matcher.matches(path)));
                }
            }
        }
    }
}

/// The names nearest to the root, in that order.
fn first_names(files: &Files<'_>) -> Vec<FilePath> {
    let (mut walk, mut names) = (Walk::from_root(files, NAMES_FOR_SUGGESTIONS), Vec::new());
    while let Some(entries) = walk.next_entries(|_| true) {
        for entry in entries.into_iter().take(NAMES_FOR_SUGGESTIONS) {
            walk.visit(&entry);
            names.push(entry.1);
        }
    }
    names
}

/// The likeliest variant of a pattern that does match.
fn suggest(pattern: &Pattern, files: &Files<'_>, names: &[FilePath]) -> Option<String> {
    let mut names_left = NAMES_FOR_SUGGESTIONS;
    pattern.variants(names).into_iter().find(|text| {
        let variant = (names_left > 0).then(|| Pattern::new(pattern.policy, text));
        variant.flatten().is_some_and(|variant| {
            let (mut walk, mut left) = (
                Walk::from_root(files, names_left),
                vec![Sought::new(0, &variant)],
            );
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
    /// One has appeared.
    Last,
    Never,
}

pub(super) struct Search {
    /// By pattern.
    outcomes: Vec<(Outcome, Suggest)>,
    /// Directories that have appeared with all that they hold. `None` until the first search.
    unread: Option<Vec<Named>>,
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

    pub(super) fn note(&mut self, patterns: &[Pattern], transaction: &Transaction) {
        for (pattern, (outcome, suggest)) in patterns.iter().zip(&mut self.outcomes) {
            for operation in &transaction.operations {
                if !matches!(outcome, Outcome::Unmatched(_)) {
                    break;
                }
                let (path, kind) = (&operation.path, operation.stat.kind);
                let brings_more = match operation.action {
                    Action::Create | Action::Link => false,
                    Action::Rename { .. } | Action::CreateSubvolume { .. } => kind == Kind::Dir,
                    _ => continue,
                };
                if pattern.counts(kind) && pattern.glob.matches(path) {
                    (*outcome, self.has_changed) = (Outcome::Matched, true);
                } else if brings_more && pattern.glob.may_match_below(path) {
                    let unread = self.unread.iter_mut();
                    unread.for_each(|unread| unread.push((operation.file, path.clone())));
                } else if *suggest == Suggest::OnNearMatch
                    && pattern.counts(kind)
                    && pattern.near.matches(path)
                {
                    *suggest = Suggest::Last;
                }
            }
        }
    }

    /// Catches up with the disk, and returns whether any outcome has changed.
    pub(super) fn update(&mut self, patterns: &[Pattern], view: &View<'_>) -> bool {
        let tops = self.unread.replace(Vec::new());
        let is_due = |(outcome, suggest): &(Outcome, Suggest)| {
            *outcome == Outcome::Unmatched(None)
                && matches!(suggest, Suggest::First | Suggest::Last)
        };
        if tops.as_ref().is_some_and(|tops| !tops.is_empty()) || self.outcomes.iter().any(is_due) {
            self.has_changed = true;
            // A volume whose files cannot be read goes blind, which is reported.
            let _ = view.files(|files| {
                self.search(patterns, files, tops);
                let mut names = None;
                let each = patterns.iter().zip(&mut self.outcomes);
                for (pattern, (outcome, next)) in each.filter(|(_, it)| is_due(it)) {
                    let names = names.get_or_insert_with(|| first_names(files));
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

    fn search(&mut self, patterns: &[Pattern], files: &Files<'_>, tops: Option<Vec<Named>>) {
        let mut walk = match tops {
            Some(tops) => Walk::new(files, tops, NAMES_FOR_MATCHES),
            None => Walk::from_root(files, NAMES_FOR_MATCHES),
        };
        let is_unmatched = |index: &usize| matches!(self.outcome(*index), Outcome::Unmatched(_));
        let sought: Vec<_> = (0..patterns.len()).filter(is_unmatched).collect();
        let mut left = (sought.iter().map(|it| Sought::new(*it, &patterns[*it]))).collect();
        walk.remove_matching(&mut left);
        for index in sought {
            match left.iter().find(|it| it.index == index) {
                None => self.outcomes[index].0 = Outcome::Matched,
                Some(it) if walk.unread.iter().any(|(_, dir)| it.may_match_below(dir)) => {
                    let text = &it.pattern.text;
                    tracing::warn!("{text} matches none of the first {NAMES_FOR_MATCHES} names");
                    self.outcomes[index].0 = Outcome::Undecided;
                }
                Some(_) => {}
            }
        }
    }
}
