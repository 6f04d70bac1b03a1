# $fs on $dev is mounted on $dir, which is the current directory. $spare is a disk that is not served.

seed=0

# Changes some files, and commits.
work() {
    seed=$((seed + 1))
    mkdir -p work
    storm work --seed $seed --operations 25 --big-directory 10 --extents 6 >/dev/null
    sync -f .
}

# Writes a file of so many KiB.
fill() {
    xfs_io -f -c "pwrite -q -b 64k 0 $2k" -c fsync "$1"
}

# Runs a command with the file system unmounted, and mounts it with $options.
offline() {
    cd /
    umount $dir
    "$@" >&2
    mount -t $fs -o "defaults,$options" $dev $dir
    cd $dir
}

# Mounts afresh with each set of options in turn, and works.
with() {
    for options; do
        offline true
        work
    done
    options=
}

# Stops the file system as after a fatal error. 0 syncs first, 1 commits first, and 2 does neither.
shut_down() {
    ioctl . 0x8004587d 0=$1
}

# Runs a command while another process changes files and commits without a pause.
while_busy() {
    mkdir -p busy
    storm busy --endless --fsync-heavy --big-directory 10 --extents 6 >/dev/null &
    trap "kill $!" EXIT
    "$@"
    trap - EXIT
    kill $!
    wait $! || true
}

# tune2fs gives up if the kernel changes the superblock while tune2fs reads it.
tune_busy() {
    for try in 1 2 3 4 5; do
        said=$(tune2fs "$@" 2>&1) && return
        echo "$said" | grep -q 'checksum does not match' || break
    done
    echo "$said" >&2
    return 1
}

# Makes an encrypted directory with a file in it, and removes both.
encrypt() {
    key=$(head -c 64 /dev/zero | xfs_io -c add_enckey . | sed 's/.* //')
    mkdir secret
    xfs_io -c "set_encpolicy $key" secret
    fill secret/file 8
    rm -r secret
}

# e2fsck exits with 1 if it has changed anything.
e2repair() {
    e2fsck -fy "$@" $dev || [ $? = 1 ]
}
