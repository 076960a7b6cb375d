// Shows the device, and passes on what the person asks for. Text from the device only ever becomes textContent.

import { call, logIn, logOut } from "./session.js";
import * as words from "./words.js";

/** @typedef {{tone?: string, title: string, text?: string}} Message */

/** @type {any} The latest status. */
let status = null;
/** @type {Message | null} How the last action or trial has ended. */
let outcome = null;
/** @type {number | null} How much of an upload has been sent. */
let uploaded = null;
let isReachable = true;
let isActing = false;

/** @param {string} id @returns {any} */
const element = (id) => document.getElementById(id);

/** A screen reader would repeat a text that is only set again. @param {Element} target @param {string} text */
function setText(target, text) {
	if (target.textContent !== text) target.textContent = text;
}

/** @param {string} tag @param {...(string | Node)} content */
function make(tag, ...content) {
	const made = document.createElement(tag);
	made.append(...content);
	return made;
}

/** Leaves a list alone if it has not changed, and with it the selection. @param {string} id @param {Element[]} items */
function setList(id, items) {
	if (element(id).textContent !== items.map((item) => item.textContent).join("")) element(id).replaceChildren(...items);
}

/** Follows a trial across restarts, and says how it has ended. */
function followTrial() {
	const trial = JSON.parse(sessionStorage.getItem("trial"));
	if (status.pending) {
		sessionStorage.setItem("trial", JSON.stringify({ slot: status.pending, version: status.slots[status.pending].version }));
	} else if (trial) {
		sessionStorage.removeItem("trial");
		const slot = status.slots[trial.slot], running = status.slots[status.booted].version;
		if (slot.state === "good" && status.booted === trial.slot) {
			outcome = { tone: "good", title: `Version ${trial.version} has stayed.`, text: "It has started, and passed its checks." };
		} else if (slot.state === "bad") {
			const reason = status.last_failure ? words.sentence(status.last_failure.reason) : "";
			outcome = { tone: "bad", title: `Version ${trial.version} did not stay.`, text: `${reason} The device runs ${running} again.` };
		}
	}
}

/** @returns {Message | null} */
function currentMessage() {
	if (!isReachable) return { title: "Waiting for the device.", text: "This page reconnects by itself." };
	if (outcome || !status.pending) return outcome;
	const version = status.slots[status.pending].version;
	if (status.pending === status.booted) return { title: `Version ${version} is on trial.`, text: "It stays once it has passed its checks." };
	return { title: `Version ${version} is installed.`, text: "It starts with the next restart." };
}

function showBanner() {
	const message = currentMessage();
	element("banner").hidden = !message;
	element("banner").className = "banner " + (message?.tone ?? "");
	setText(element("banner-title"), message?.title ?? "");
	setText(element("banner-text"), message?.text ?? "");
	element("restart-now").hidden = !isReachable || !status.pending || status.pending === status.booted;
}

function showSlots() {
	for (const [name, slot] of Object.entries(status.slots)) {
		const card = element("slot-" + name);
		card.classList.toggle("running", name === status.booted);
		setText(card.querySelector(".version"), slot.version || "\u2013");
		setText(card.querySelector(".tag"), words.slotState(slot, name === status.booted));
		card.querySelector(".tag").className = "tag " + slot.state;
	}
	setList("problems", words.problems(status).map((problem) => make("li", problem)));
	element("trouble").hidden = !element("problems").children.length;
}

function showUpdates() {
	const offer = status.offer;
	element("offer").hidden = !offer;
	if (offer) {
		setText(element("offer-title"), `Version ${offer.version}${offer.component_names ? " of " + offer.component_names : ""} is available`);
		setText(element("offer-source"), `From ${offer.source}` + (offer.size ? `, at most ${words.size(offer.size)}` : ""));
		setText(element("offer-notes"), offer.release_notes ?? "");
	}
	element("automatic").hidden = !status.updates;
	element("postpone").hidden = !status.updates || Boolean(status.postponed_until);
	element("resume").hidden = !status.postponed_until;
	if (!isActing) {
		for (const choice of element("updates").querySelectorAll("input")) choice.checked = choice.value === status.updates;
	}
	const postponed = status.postponed_until ? [`Updates are postponed until ${words.moment(status.postponed_until)}.`] : [];
	setList("servers", [...postponed, ...(status.servers ?? []).map(words.server)].map((line) => make("li", line)));
}

function showWork() {
	const { phase, done, total } = status.progress;
	const isUploading = uploaded !== null && (uploaded < 1 || !words.phases[phase]);
	const label = isUploading ? "Sending the bundle" : words.phases[phase], share = isUploading ? uploaded : total ? done / total : 0;
	element("work").hidden = !label;
	element("drop").hidden = Boolean(label);
	setText(element("work-label"), `${label ?? ""}: ${Math.floor(100 * share)}%`);
	element("progress").value = share;
	// A button that is really disabled would lose the keyboard's focus.
	for (const button of element("device").querySelectorAll("button")) button.ariaDisabled = isActing || !isReachable;
}

function show() {
	const wasHidden = element("login").hidden;
	element("login").hidden = Boolean(status);
	element("device").hidden = element("logout").hidden = !status;
	setText(element("identity"), [status?.compatible, status?.device_id].filter(Boolean).join(" \u00b7 "));
	if (status) {
		showBanner();
		showSlots();
		showUpdates();
		showWork();
	} else if (wasHidden) {
		element("password").focus();
	}
}

/** @param {Record<string, string>[]} entries */
function showLog(entries) {
	setList("log", entries.reverse().map((entry) => make("li", make("time", words.moment(entry.time)), make("span", words.logEntry(entry)))));
}

async function refresh() {
	try {
		status = await call("GET", "status");
		isReachable = true;
		followTrial();
		showLog((await call("GET", "log")).entries ?? []);
	} catch (refusal) {
		isReachable = refusal.status > 0;
		if (refusal.status === 401 || refusal.status === 429) status = null;
		else if (isReachable) outcome = { tone: "bad", title: "The device cannot be read.", text: words.sentence(refusal.message) };
	}
	show();
}

/** Runs one action at a time. @param {string} failure @param {() => Promise<Message | void>} action */
async function act(failure, action) {
	if (isActing || !isReachable) return;
	[isActing, outcome] = [true, null];
	show();
	try {
		outcome = await action() ?? null;
	} catch (refusal) {
		outcome = { tone: "bad", title: failure, text: words.sentence(refusal.message.replace(/^(refused|busy): |: use --.*/g, "")) };
	}
	[isActing, uploaded] = [false, null];
	await refresh();
}

/** @param {any} installed @returns {Message | void} */
function afterInstall(installed) {
	if (installed?.slot) sessionStorage.setItem("trial", JSON.stringify({ slot: installed.slot, version: installed.version }));
	else if (installed) return { tone: "good", title: `Version ${installed.version} is installed.`, text: "It needs no restart." };
}

/** @param {File | undefined} file */
function upload(file) {
	if (!file || !status) return;
	act(`${file.name} was not installed.`, async () => {
		uploaded = 0;
		return afterInstall(await call("PUT", "bundle", file, (share) => { uploaded = share; show(); }));
	});
}

function restart() {
	act("The device does not restart.", async () => { await call("POST", "reboot"); });
}

/** @param {string} route @param {object} body */
function choose(route, body) {
	act("That cannot be set.", async () => { await call("POST", route, body); });
}

element("login").onsubmit = async (/** @type {Event} */ event) => {
	event.preventDefault();
	try {
		await logIn(element("password").value);
		element("login-error").textContent = element("password").value = "";
		await refresh();
	} catch (refusal) {
		element("login-error").textContent = refusal.message;
		element("password").select();
	}
};
element("logout").onclick = () => logOut().then(() => location.reload());
element("choose").onclick = () => element("file").click();
element("file").onchange = () => {
	upload(element("file").files[0]);
	element("file").value = "";
};
element("approve").onclick = () => act("The update was not installed.", async () =>
	afterInstall(await call("POST", "approve", { version: status.offer.version })));
element("check").onclick = () => act("The server cannot be asked.", async () => {
	const found = await call("POST", "check");
	return { title: found ? `The server has version ${found.version}.` : "Nothing newer has been found." };
});
element("postpone").onclick = () => choose("postpone", { duration: "24h" });
element("resume").onclick = () => choose("postpone", { duration: "0" });
element("updates").onchange = (/** @type {any} */ event) => choose("updates", { updates: event.target.value });
element("restart-now").onclick = restart;
element("restart").onclick = () => confirm("Restart the device now?") && restart();

// A file that is dropped beside the target must not take the page's place.
document.ondragover = (event) => {
	event.preventDefault();
	element("drop").classList.add("over");
};
document.ondragleave = () => element("drop").classList.remove("over");
document.ondrop = (event) => {
	event.preventDefault();
	element("drop").classList.remove("over");
	upload(event.dataTransfer.files[0]);
};

await refresh();
for (;;) {
	await new Promise((resolve) => setTimeout(resolve, 1000));
	if (status) await refresh();
}
