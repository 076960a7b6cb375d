// What the device reports, in plain words.

/** @param {number} bytes */
export function size(bytes) {
	return bytes < 1e6 ? Math.ceil(bytes / 1e3) + " kB" : (bytes / 1e6).toFixed(1) + " MB";
}

/** @param {string} time */
export function moment(time) {
	return new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}

/** @param {string} text */
export function sentence(text) {
	return text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
}

/** @type {Record<string, string>} */
export const phases = {
	checking: "Checking the bundle", scanning: "Comparing with what is installed", writing: "Writing", verifying: "Verifying",
};

/** @param {{state: string}} slot @param {boolean} isRunning */
export function slotState(slot, isRunning) {
	const running = { good: "Running", pending: "Running, on trial", bad: "Running, marked as failed" };
	const idle = { good: "Fallback", pending: "Starts next", ready: "Installed", bad: "Failed", empty: "Empty" };
	return (isRunning ? running : idle)[slot.state] ?? slot.state;
}

/** @param {any} status @returns {string[]} */
export function problems(status) {
	const failure = status.last_failure;
	return [
		failure && `The last failure was of version ${failure.version || "unknown"}, in slot ${failure.slot}: ${failure.reason}`,
		status.degraded && "Changes to this device are lost when it restarts",
		status.reset_pending && "The next restart erases all user data",
		...(status.cannot_update ?? []).map((reason) => "No update can be installed: " + reason),
		...status.warnings,
	].filter(Boolean).map(sentence);
}

/** @param {{role: string, last_reached?: string, error?: string}} server */
export function server(server) {
	const name = { channel: "The update server", hawkbit: "The fleet's server", reports: "The server for reports" }[server.role];
	const reached = server.last_reached ? "was last reached on " + moment(server.last_reached) : "has not been reached yet";
	return sentence(`${name} ${reached}` + (server.error ? `. The latest attempt failed: ${server.error}` : ""));
}

/** @param {Record<string, string>} entry */
export function logEntry(entry) {
	const done = {
		install: "Installed", download: "Downloaded", arm: "Set to start", disarm: "Called off", try: "Tried", confirm: "Confirmed",
		rollback: "Rolled back", remove: "Removed", reset: "Factory reset", consent: "Owner's choice",
	};
	const what = entry.outcome === "done" && done[entry.event] || `${entry.event} ${entry.outcome}`;
	const details = [entry.component, entry.version, entry.slot && "in slot " + entry.slot, entry.event === "install" && entry.source && "from " + entry.source];
	return sentence([what, ...details].filter(Boolean).join(" ") + (entry.reason ? ": " + entry.reason : ""));
}
