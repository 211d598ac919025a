// The admin API, and the token, which is kept for this tab only.

const TOKEN = "kube-ims-token";
const PATIENCE_MS = 25_000;
const POLL_MS = 2000;

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  set: (value) => sessionStorage.setItem(TOKEN, value),
  forget: () => sessionStorage.removeItem(TOKEN),
};

export class ApiError extends Error {
  /** `status` is 0 if there was no answer. */
  constructor(status, message, body = null) {
    super(message);
    Object.assign(this, { status, body, problems: body?.problems ?? [] });
  }
}

/** The path of a resource that an identity names. */
export const about = (resource, id) => `${resource}/${encodeURIComponent(id)}`;

/** The JSON of the answer, if any. `more` has further headers. A 401 also raises the window's `unauthorized` event. */
export async function call(path, { method = "GET", body, more = {}, patience = PATIENCE_MS } = {}) {
  const offered = token.get();
  const headers = { ...more, ...(offered && { authorization: `Bearer ${offered}` }) };
  let response, text;
  try {
    const signal = AbortSignal.timeout(patience);
    response = await fetch(`v1/${path}`, { method, headers, body, signal, cache: "no-store" });
    text = await response.text();
  } catch (error) {
    throw new ApiError(0, `The HSS does not answer: ${error.message}`);
  }
  let json = null;
  try {
    json = text ? JSON.parse(text) : null;
  } catch {
    throw new ApiError(response.status, `The answer, with status ${response.status}, is not the admin API's.`);
  }
  if (response.ok) return json;
  if (response.status === 401 && offered === token.get()) dispatchEvent(new Event("unauthorized"));
  throw new ApiError(response.status, json?.error ?? `The HSS answered ${response.status}.`, json);
}

/** For a page that would otherwise learn only from its filled form that the token is missing or wrong. */
export const checkToken = () => call("status").catch(() => null);

/** Runs `refresh` now and then every two seconds while the tab is seen, until `signal` says that the page is left. */
export async function poll(signal, refresh) {
  while (!signal.aborted) {
    if (!document.hidden) await refresh();
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}
