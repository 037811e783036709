#!/bin/bash
# Does everyday things in the working folder, and prints what comes of each. $1 is another user's id.
as_other() { setpriv --reuid="$1" --regid="$1" --groups=777 -- "${@:2}"; }
exec 2>&1
export LC_ALL=C TZ=UTC
umask 022

echo hello >a && ln a b && ln -s a link && ln -s nowhere dangling && mkfifo pipe && mknod null c 1 3
echo more >>b && cat link dangling
mkdir -p d/e && mv b d/e/ && mv d moved && cat moved/e/b
rmdir moved; mkdir moved; ln moved x; mv moved moved/e; cat moved; cat a/x; touch "$(printf '%0300d' 0)"
echo kept >n1 && echo other >n2 && mv -n n2 n1; cat n1
truncate -s 1M holes && echo end >>holes && cp --sparse=always holes copy && cksum holes copy
fallocate -l 64K room && fallocate -p -o 0 -l 4K room && sync room . && cksum room
(exec 3<>gone; rm gone; echo still >&3; cat /dev/fd/3; stat -Lc '%h %s' /dev/fd/3)
for _ in 1 2 3; do mkdir again && touch again/x && rm -r again; done
mkdir many && (cd many && seq 600 | xargs touch && find . | sort | cksum) && rm -r many
touch -d '1960-02-03 04:05:06.789' a && touch -hd '2040-01-01' link && stat -c '%n %x %y' a link
cp /bin/echo runs && chmod 711 runs && as_other "$1" ./runs it runs; as_other "$1" cat runs

setfattr -n user.colour -v blue a && getfattr -d a && setfattr -x user.colour a; getfattr -n user.colour a
mkdir -m 1777 sticky && touch sticky/mine; as_other "$1" rm -f sticky/mine; as_other "$1" touch sticky/theirs new
as_other "$1" chmod 777 a; as_other "$1" chown 0 sticky/theirs; as_other "$1" chgrp 777 sticky/theirs
mkdir -m 2770 group && chgrp 777 group && as_other "$1" mkdir group/inner
echo listed >acl && chmod 600 acl; as_other "$1" cat acl; setfacl -m "u:$1:r" acl; as_other "$1" cat acl
mkdir inherits && setfacl -dm "u:$1:rwx" inherits && touch inherits/file && getfacl -n inherits/file
touch setuid && chmod 4666 setuid && as_other "$1" sh -c 'echo x >>setuid'
as_other "$1" sh -c 'umask 277; echo once >sticky/readonly; echo twice >sticky/readonly'
find . -mindepth 1 \( -type d -printf '%p %M %n %U %G\n' -o -printf '%p %M %n %U %G %s %l\n' \) | sort
