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

# An agent that stayed dead would leave the device without updates, so it is started again whenever it ends.
supervise() {
	echo $$ >"$pidfile"
	trap 'kill "$child"; wait; rm -f "$pidfile"; exit' TERM
	while :; do
		/usr/bin/twinctl agent &
		child=$!
		wait "$child"
		echo "the agent has ended with status $?, and starts again in 5 seconds"
		sleep 5 &
		child=$!
		wait "$child"
	done
}

# The agent would die of a pipe that nobody reads, so something reads on if the logger is missing or ends.
log() {
	logger -t twinboot || cat >/dev/console
	cat >/dev/null
}

is_running() { [ -s "$pidfile" ] && kill -0 "$(cat "$pidfile")" 2>/dev/null; }

case $1 in
start)
	is_running && exit
	# Set before the fork, since the caller's terminal may close at once.
	trap '' HUP
	{ "$0" supervise 2>&1 | log; } </dev/null >/dev/null 2>&1 &
	# Not every sleep takes a fraction.
	for _ in 1 2 3 4 5 6 7 8 9 10; do is_running || sleep 0.2 2>/dev/null || sleep 1; done
	is_running
	;;
stop)
	! is_running || kill "$(cat "$pidfile")"
	for _ in 1 2 3 4 5 6 7 8 9 10; do ! is_running || sleep 1; done
	;;
restart) "$0" stop && "$0" start ;;
status) is_running || exit 3 ;;
supervise) supervise ;;
*) echo "usage: $0 start|stop|restart|status" >&2 && exit 2 ;;
esac
