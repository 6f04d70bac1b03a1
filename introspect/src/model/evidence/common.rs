//! The relations that mean the same in every format. Places are bytes of the volume, and a range
//! ends before its `End`.

super::relations! { ALL:
    /// `"commit"` for a transaction, or `"image"` for a whole state, in which everything is new.
    SCOPE = scope(Scope: Text);
    /// The root directory.
    ROOT = root(Dir: File);
    /// A habit of this file system: `"dots"` (directories hold `.` and `..`),
    /// `"subdirectory links"` (a directory's link count includes them), `"shared blocks"`,
    /// `"orphan list"` or `"orphan blocks"`.
    CONVENTION = convention(Name: Text);

    /// An integer field differs in a structure that both states have. `Type` and `Field` are as in
    /// the format's header, and `Id` as for `blksight corrupt`. Vectors are left out.
    CHANGE = change(Type: Text, Id: Int, Field: Text, Old: Int, New: Int);
    /// Likewise for an array of bytes.
    CHANGE_BYTES = change_bytes(Type: Text, Id: Int, Field: Text);

    /// A file event, such as `"file.create"`, with its `path`.
    OPERATION = operation(Event: Text, File: File, Path: Text);
    /// A `file.rename`.
    RENAMED = renamed(File: File, OldPath: Text, Path: Text);
    /// The attributes of a file in the new state. `Mode` is the permission bits.
    STAT = stat[File: File](Kind: Text, Mode: Int, Uid: Int, Gid: Int, Size: Int, Links: Int);
    /// The same in the old state.
    OLD_STAT = old_stat[File: File](Kind: Text, Mode: Int, Uid: Int, Gid: Int, Size: Int, Links: Int);
    /// Each path of a file in the new state.
    PATH = path[File: File](Path: Text);
    /// The same in the old state.
    OLD_PATH = old_path[File: File](Path: Text);
    /// Each entry that names a file in the new state.
    NAME = name[File: File](Dir: File, Name: Text);

    /// An inode that changed, or gained or lost a name, as it is now: its link count, and how many
    /// entries name it. `Kind` is `"none"` if it is not in use.
    INODE = inode(File: File, Kind: Text, Links: Int, Names: Int);
    /// The inode is in use, and was not, or was another file.
    BORN = born(File: File);
    /// The inode serves the file system itself, and has no name.
    INTERNAL = internal(File: File);
    /// A name appeared.
    ENTRY_ADDED = entry_added(Dir: File, Name: Text, File: File);
    /// The rows of `entry_added` whose `Dir` and `Name` another new entry has too.
    TWIN_ADDED = twin_added(Dir: File, Name: Text, File: File);
    /// A name went.
    ENTRY_REMOVED = entry_removed(Dir: File, Name: Text, File: File);
    /// An entry that is new or changed says that its inode is of this kind.
    ENTRY_KIND = entry_kind(Dir: File, File: File, Kind: Text);
    /// A new entry has the name of one that stays in its directory.
    NAME_REUSED = name_reused(Dir: File, File: File);
    /// What the `.` and `..` of a directory name, if they are new or changed.
    DOTS = dots(Dir: File, Dot: File, DotDot: File);
    /// A directory that is in `inode` has a name in `Parent`.
    NEW_PARENT = new_parent(Dir: File, Parent: File);
    /// The same in the old state.
    OLD_PARENT = old_parent(Dir: File, Parent: File);

    /// A file, or with `none` the file system itself, began to use a range as a `Type` of block.
    GAINED = gained(File: File, Type: Text, Start: Int, End: Int);
    /// It ceased to.
    LOST = lost(File: File, Type: Text, Start: Int, End: Int);
    /// The ranges of `gained`, joined.
    GAINED_SPACE = gained_space(Start: Int, End: Int);
    /// The ranges of `lost`, joined.
    LOST_SPACE = lost_space(Start: Int, End: Int);
    /// A range was marked as in use.
    ALLOCATED = allocated(Start: Int, End: Int);
    /// A range was marked as free.
    FREED = freed(Start: Int, End: Int);
    /// The parts of a range that the new state marks as free.
    FREE_IN = free_in[From: Int, To: Int](Start: Int, End: Int);
    /// The parts that it marks as in use.
    ALLOCATED_IN = allocated_in[From: Int, To: Int](Start: Int, End: Int);
    /// The uses that it has for parts of a range.
    OWNER_IN = owner_in[From: Int, To: Int](File: File, Type: Text, Start: Int, End: Int);
    /// The parts that it has no use for.
    UNOWNED_IN = unowned_in[From: Int, To: Int](Start: Int, End: Int);
    /// The same in the old state.
    OLD_UNOWNED_IN = old_unowned_in[From: Int, To: Int](Start: Int, End: Int);
    /// The parts that the new state has two uses for.
    OVERLAP_IN = overlap_in[From: Int, To: Int](
        File: File, Type: Text, Other: File, OtherType: Text, Start: Int, End: Int);
    /// The bytes that an inode says it takes up, before and after, if they or its blocks changed.
    SPACE = space(File: File, Old: Int, New: Int);
    /// A file may be in the middle of an operation that lets go of up to so many bytes, and frees
    /// them only in a later commit.
    UNFINISHED = unfinished(File: File, Bytes: Int);
    /// The bytes that a file gained, less those that it lost, in whole units of allocation.
    GROWTH = growth[File: File](Bytes: Int);
}
