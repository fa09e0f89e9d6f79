#!/busybox sh
# The guest's first program. It makes a root in memory from the host's folders, and runs the job.
set -e
/busybox mkdir -p /tools /new
for tool in mkdir mknod mount insmod ln rm switch_root; do /busybox ln -s /busybox /tools/$tool; done
export PATH=/tools
for module in /modules/*; do insmod "$module"; done

share() { mkdir -p "$2" && mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"; }

mount -t tmpfs -o mode=755 root /new
mkdir /new/dev /new/proc /new/sys /new/run /new/root /new/var
mkdir -m 1777 /new/tmp /new/var/tmp
ln -s ../run /new/var/run
for name in bin sbin lib lib64; do ln -s usr/$name /new/$name; done
mount -t devtmpfs dev /new/dev
mkdir /new/dev/pts /new/dev/shm /new/dev/net
mknod -m 666 /new/dev/net/tun c 10 200 # as udev would
mount -t devpts -o ptmxmode=666 pts /new/dev/pts
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys

share job /new/run/job cache=none
while read -r tag folder; do
    layers=/new/run/layers/$tag
    share "$tag" "$layers/host" ro,cache=loose
    mkdir -p "$layers/changes" "$layers/work" "/new$folder"
    mount -t overlay -o "lowerdir=$layers/host,upperdir=$layers/changes,workdir=$layers/work" \
        overlay "/new$folder"
done </new/run/job/folders

# A machine with netem must not need it.
rm -f /new/usr/bin/wirefilter
exec switch_root /new /bin/sh /run/job/script
