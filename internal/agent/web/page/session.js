// The requests to the device. The password stays in memory, to log in again after a restart.

let password = "";

/** An answer of the device other than success. Its status is 0 if there was none. */
export class Refusal extends Error {
	/** @param {number} status @param {string} body */
	constructor(status, body) {
		let message = status ? body : "The device does not answer.";
		try {
			message = JSON.parse(body).error;
		} catch {
			// Not every answer is JSON.
		}
		super(message);
		this.status = status;
	}
}

/**
 * Only XMLHttpRequest tells how far an upload is.
 * @param {string} method @param {string} route @param {object | File} [body] @param {(share: number) => void} [onProgress]
 * @returns {Promise<any>}
 */
function send(method, route, body, onProgress) {
	return new Promise((resolve, reject) => {
		const request = new XMLHttpRequest();
		request.open(method, "v1/" + route);
		request.setRequestHeader("Authorization", "Bearer " + sessionStorage.getItem("token"));
		request.timeout = method === "GET" || route === "login" ? 5000 : 0;
		request.upload.onprogress = (event) => onProgress?.(event.loaded / event.total);
		request.onloadend = () => {
			if (request.status === 200) {
				resolve(JSON.parse(request.responseText || "null"));
			} else {
				reject(new Refusal(request.status, request.responseText));
			}
		};
		request.send(body instanceof File ? body : JSON.stringify(body));
	});
}

/** @param {string} attempt */
export async function logIn(attempt) {
	try {
		sessionStorage.setItem("token", (await send("POST", "login", { password: attempt })).token);
		password = attempt;
	} catch (refusal) {
		// A password that has been changed must not use up the guesses.
		if (refusal.status) password = "";
		throw refusal;
	}
}

export async function logOut() {
	password = "";
	await send("POST", "logout").catch(() => {});
	sessionStorage.clear();
}

/** @type {typeof send} */
export async function call(method, route, body, onProgress) {
	try {
		return await send(method, route, body, onProgress);
	} catch (refusal) {
		if (refusal.status !== 401 || !password) throw refusal;
		await logIn(password);
		return send(method, route, body, onProgress);
	}
}
