// Finding subscribers: the one that the query names exactly, and then those with it in their name or any identity.

import { about, call } from "./api.js";
import { alertOf, busy, code, fill, html, list, number, subscriberLink, table } from "./dom.js";
import { schemesOf } from "./subscriber.js";

/** One round ends after this many pages, or once it has this many matches. The button goes on from there. */
const [PAGES, MATCHES] = [20, 100];

const publicsOf = (held) => held.implicit_sets.flatMap((set) => set.public_identities.map(({ impu }) => impu));
const nameOf = (held) => held.private_identities[0].impi;

function row(held) {
  const schemes = new Set(held.private_identities.flatMap((identity) => identity.schemes ?? []));
  const privates = held.private_identities.map(({ impi }) => subscriberLink(impi));
  return [list(privates), held.name, list(publicsOf(held).map(code)), schemesOf([...schemes])];
}

export function search(signal, query) {
  const [results, summary] = [html("div", { id: "results" }), html("p", { role: "status" }, "Searching…")];
  const more = html("button", { hidden: true, click: () => busy(more, () => round().catch(fail)) }, "Look further");
  const fail = (error) => fill(summary, alertOf(error.message));
  const seen = new Set();
  let [waiting, cursor, isAtEnd, looked, exact] = [[], null, false, 0, null];

  function draw(found) {
    found.sort((one, other) => nameOf(one).localeCompare(nameOf(other)));
    const rows = [...(exact ? [exact] : []), ...found].map(row);
    const headings = ["Private identities", "Name", "Public identities", "Authentication"];
    fill(results, rows.length > 0 && table(headings, rows));
  }

  async function round() {
    for (let pages = 0; pages < PAGES && waiting.length < MATCHES && !isAtEnd && !signal.aborted; pages++) {
      const asked = new URLSearchParams({ search: query, limit: 1000, ...(cursor && { cursor }) });
      const page = await call(`subscribers?${asked}`);
      const matches = page.items.filter((held) => !seen.has(nameOf(held)));
      matches.forEach((held) => seen.add(nameOf(held)));
      [waiting, cursor, isAtEnd] = [waiting.concat(matches), page.next, !page.next];
      looked += page.searched;
    }
    const shown = waiting.splice(0, MATCHES);
    draw(shown);
    more.hidden = isAtEnd && waiting.length === 0;
    const scope = isAtEnd ? `all ${number(looked)}` : `the first ${number(looked)}`;
    const why = query && !exact && [" ", subscriberLink(query, `See what became of REGISTERs from ${query}`)];
    const part = shown.length + (exact ? 1 : 0) < seen.size && ` This page has ${number(shown.length)} of them.`;
    fill(summary, `${number(seen.size)} found among ${scope}.`, part, why);
  }

  async function start() {
    exact = query ? await call(about("subscribers", query)).catch(() => null) : null;
    if (exact?.private_identities) {
      seen.add(nameOf(exact));
      draw([]);
    } else {
      exact = null;
    }
    await round();
  }

  start().catch(fail);
  const title = query ? `Subscribers with “${query}”` : "Subscribers";
  return [title, html("section", { class: "card" }, results, summary, more)];
}
