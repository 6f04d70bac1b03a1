//! A virtio-blk device served over vhost-user, with one hook.
