//! The relations that are the same for every format. Ranges are in bytes of the volume, and exclude
//! their `End`.

super::relations! { ALL:
    /// `"commit"` for a transaction, or `"image"` for a whole state, in which everything is new.
    SCOPE = scope(Scope: Text);
    /// The root directory.
    ROOT = root(Dir: File);
    /// A property of this file system: `"dots"` (directories contain `.` and `..`), `"subdirectory
    /// links"` (a directory's link count includes them), `"shared blocks"`, `"orphan list"` or `"orphan
    /// blocks"`.
    CONVENTION = convention(Name: Text);

    /// An integer field differs in a structure that both states have. `Type` and `Field` are as in
    /// the format's header, and `Id` as for `blksight corrupt`. Vectors are left out.
    CHANGE = change(Type: Text, Id: Int, Field: Text, Old: Int, New: Int);
    /// Like `change`, for an array of bytes.
    CHANGE_BYTES = change_bytes(Type: Text, Id: Int, Field: Text);

    /// A file event, such as `"file.create"`, with its `path`.
    OPERATION = operation(Event: Text, File: File, Path: Text);
    /// A `file.rename`.
    RENAMED = renamed(File: File, OldPath: Text, Path: Text);
    /// The attributes of a file in the new state. `Mode` is the permission bits.
    STAT = stat[File: File](Kind: Text, Mode: Int, Uid: Int, Gid: Int, Size: Int, Links: Int);
    /// Like `stat`, in the old state.
    OLD_STAT = old_stat[File: File](Kind: Text, Mode: Int, Uid: Int, Gid: Int, Size: Int, Links: Int);
    /// Each path of a file in the new state.
    PATH = path[File: File](Path: Text);
    /// Like `path`, in the old state.
    OLD_PATH = old_path[File: File](Path: Text);
    /// Each entry that names a file in the new state.
    NAME = name[File: File](Dir: File, Name: Text);

    /// An inode that changed, or gained or lost a name, with its link count and the number of entries
    /// that name it in the new state. `Kind` is `"none"` if it is not in use.
    INODE = inode(File: File, Kind: Text, Links: Int, Names: Int);
    /// The inode is in use, and before was either free or another file.
    BORN = born(File: File);
    /// The inode is used by the file system itself, and has no name.
    INTERNAL = internal(File: File);
    /// A directory entry was added.
    ENTRY_ADDED = entry_added(Dir: File, Name: Text, File: File);
    /// The rows of `entry_added` whose `Dir` and `Name` another new entry has too.
    TWIN_ADDED = twin_added(Dir: File, Name: Text, File: File);
    /// A directory entry was removed.
    ENTRY_REMOVED = entry_removed(Dir: File, Name: Text, File: File);
    /// An entry that is new or changed says that its inode is of this kind.
    ENTRY_KIND = entry_kind(Dir: File, File: File, Kind: Text);
    /// A new entry has the same name as one that remains in its directory.
    NAME_REUSED = name_reused(Dir: File, File: File);
    /// The targets of a directory's `.` and `..`, if they are new or changed.
    DOTS = dots(Dir: File, Dot: File, DotDot: File);
    /// A directory that is in `inode` has a name in `Parent`.
    NEW_PARENT = new_parent(Dir: File, Parent: File);
    /// Like `new_parent`, in the old state.
    OLD_PARENT = old_parent(Dir: File, Parent: File);

    /// A file, or with `none` the file system itself, began to use a range as a `Type` of block.
    GAINED = gained(File: File, Type: Text, Start: Int, End: Int);
    /// A file, or with `none` the file system itself, stopped using a range as a `Type` of block.
    LOST = lost(File: File, Type: Text, Start: Int, End: Int);
    /// The ranges of `gained`, merged.
    GAINED_SPACE = gained_space(Start: Int, End: Int);
    /// The ranges of `lost`, merged.
    LOST_SPACE = lost_space(Start: Int, End: Int);
    /// A range was marked as in use.
    ALLOCATED = allocated(Start: Int, End: Int);
    /// A range was marked as free.
    FREED = freed(Start: Int, End: Int);
    /// The parts of a range that the new state marks as free.
    FREE_IN = free_in[From: Int, To: Int](Start: Int, End: Int);
    /// The parts of a range that the new state marks as in use.
    ALLOCATED_IN = allocated_in[From: Int, To: Int](Start: Int, End: Int);
    /// The owner and type of each used part of a range, in the new state.
    OWNER_IN = owner_in[From: Int, To: Int](File: File, Type: Text, Start: Int, End: Int);
    /// The parts of a range that nothing uses in the new state.
    UNOWNED_IN = unowned_in[From: Int, To: Int](Start: Int, End: Int);
    /// Like `unowned_in`, in the old state.
    OLD_UNOWNED_IN = old_unowned_in[From: Int, To: Int](Start: Int, End: Int);
    /// The parts of a range that have two uses in the new state.
    OVERLAP_IN = overlap_in[From: Int, To: Int](
        File: File, Type: Text, Other: File, OtherType: Text, Start: Int, End: Int);
    /// The allocated bytes that an inode records, before and after, if they or its blocks changed.
    SPACE = space(File: File, Old: Int, New: Int);
    /// A file may be in the middle of an operation that releases up to `Bytes`, and frees them only in
    /// a later commit.
    UNFINISHED = unfinished(File: File, Bytes: Int);
    /// The bytes that a file gained, minus those that it lost, in whole allocation units.
    GROWTH = growth[File: File](Bytes: Int);
}
