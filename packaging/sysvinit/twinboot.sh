#!/bin/sh
### BEGIN INIT INFO
# Provides:          twinboot
# Required-Start:    $local_fs
# Required-Stop:     $local_fs
# Default-Start:     2 3 4 5
# Default-Stop:      0 1 6
# Short-Description: twinboot update agent
### END INIT INFO
# Without systemd, the agent confirms a release only if the configuration has health.checks.

pidfile=/run/twinboot-agent.pid

case $1 in
start) start-stop-daemon -S -b -m -p "$pidfile" -x /usr/bin/twinctl -- agent ;;
stop) start-stop-daemon -K -p "$pidfile" && rm -f "$pidfile" ;;
restart) "$0" stop; sleep 1; "$0" start ;;
*) echo "usage: $0 start|stop|restart" >&2 && exit 2 ;;
esac
