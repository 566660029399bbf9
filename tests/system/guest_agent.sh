#!/bin/sh
# In a guest: runs each script that the second serial port names, and answers with its exit status.
export PATH=/usr/sbin:/usr/bin
exec </dev/ttyS1 >/dev/ttyS1
stty raw -echo
echo ready
while read -r name; do
  sh -e "/shared/$name" </dev/null >"/shared/$name.out" 2>"/shared/$name.err"
  echo $?
done
