// One subscriber: why it is registered or not, its identities, bindings and attempts, and the operator's actions.

import { about, call, poll } from "./api.js";
import { alertOf, busy, card, code, fill, html, list, quiet, region, state, table, words } from "./dom.js";
import { attempt } from "./ladder.js";

const SCHEMES = { aka: "AKA", digest: "Digest", nass: "NASS", giba: "GIBA" };

export const schemesOf = (schemes = []) => schemes.map((scheme) => SCHEMES[scheme] ?? scheme).join(", ");

export function subscriber(signal, id) {
  const actions = actionsFor(id);
  const areas = ["why", "identities", "bindings", "attempts"].map((name) => html("div", { id: name }));
  const [drawWhy, drawIdentities, drawBindings, drawAttempts] = [verdict, identities, bindings, attempts].map(
    (draw, index) => region(areas[index], (data) => data && (data.error ? alertOf(data.error) : draw(data))),
  );
  // An ID that is no subscriber's still has attempts, and the sentence says that it is unknown.
  const read = (resource) =>
    call(about(resource, id)).catch((error) => (error.status === 404 ? null : { error: error.message }));
  poll(signal, async () => {
    const [why, held, registrations] = await Promise.all(["why", "subscribers", "registrations"].map(read));
    const unlessSaid = (data) => (data?.error && data.error === why?.error ? null : data);
    drawWhy(why);
    drawIdentities(unlessSaid(held));
    drawBindings(registrations?.error ? null : registrations?.map(withoutCountdown));
    drawAttempts(why?.attempts);
    actions.hidden = !held || Boolean(held.error);
    // A modal question that is hidden would still block the page.
    if (actions.hidden) actions.querySelector("dialog").close();
  });
  const [why, ...rest] = areas;
  return [id, html("section", { class: "card" }, why, actions), rest];
}

function withoutCountdown(registration) {
  return { ...registration, contacts: registration.contacts.map(({ expires_in, ...contact }) => contact) };
}

function verdict({ cause, sentence, advice, registered }) {
  const otherwise = cause === "store_away" ? state("warn", "store unreachable") : state("bad", "not registered");
  return [
    registered ? state("good", "registered") : otherwise,
    html("p", { class: "sentence" }, sentence),
    advice && quiet(advice),
  ];
}

function identities({ name, extension, private_identities, implicit_sets }) {
  const privates = private_identities.map(({ impi, schemes, sqn, ip }) => [code(impi), schemesOf(schemes), sqn, ip]);
  const publics = implicit_sets.flatMap((set, index) =>
    set.public_identities.map(({ impu, barred, profile }) => [
      [code(impu), barred && html("span", { class: "warn" }, " barred")],
      index + 1,
      profile ?? "default",
      set.private_identities?.join(", ") ?? "all",
    ]),
  );
  return card(
    "Identities",
    (name || extension) && html("p", {}, [name, extension && `extension ${extension}`].filter(Boolean).join(", ")),
    table(["Private identity", "Authentication", "SQN", "GIBA address"], privates),
    table(["Public identity", "Implicit set", "Profile", "Registered by"], publics),
  );
}

function bindings(registrations) {
  const rows = registrations.flatMap(({ impi, impus, contacts, scscf, scheme }) =>
    contacts.map(({ contact, expires_at }) => [
      code(contact),
      list([impi, impus[0], scscf].filter(Boolean).map(code)),
      scheme && schemesOf([scheme]),
      html("span", { class: "time" }, expires_at),
    ]),
  );
  const states = [...new Set(registrations.map((registration) => words(registration.state)))].join(", ");
  const headings = ["Contact", "Identities and S-CSCF", "Scheme", "Expires"];
  return card("Bindings", rows.length > 0 ? table(headings, rows) : quiet(`None. In the HSS it is ${states}.`));
}

function attempts(all) {
  return all.length > 0 && card("Last attempts, the newest first", [...all].reverse().map(attempt));
}

function actionsFor(id) {
  const outcome = html("div", { role: "status" });
  const act = (button, verb, done) =>
    busy(button, () =>
      call(`${about("registrations", id)}/${verb}`, { method: "POST" }).then(
        () => fill(outcome, html("p", { class: "good" }, done)),
        (error) => fill(outcome, alertOf(error.message)),
      ),
    );
  const challenge = () => act(reauthenticate, "reauthenticate", "The phone is being asked to authenticate again.");
  const reauthenticate = html("button", { id: "reauthenticate", click: challenge }, "Re-authenticate");
  const deregister = html("button", { id: "deregister", click: () => question.showModal() }, "Deregister…");
  const choice = (text, query, done) => {
    const click = () => {
      question.close();
      act(deregister, `deregister${query}`, done);
    };
    return html("button", { click }, text);
  };
  const question = html(
    "dialog",
    { class: "card", "aria-labelledby": "question" },
    html("h2", { id: "question" }, `Deregister ${id}?`),
    html("p", {}, "It cannot call or be called until it registers again."),
    html(
      "div",
      { class: "row" },
      html("button", { click: () => question.close() }, "Cancel"),
      choice("Deregister", "", "Deregistered."),
      choice("Deregister and ask it back", "?return=true", "Deregistered, and asked to register again."),
    ),
  );
  return html("div", { hidden: true }, html("div", { class: "row" }, reauthenticate, deregister), question, outcome);
}
