// Adding one subscriber. The server checks the input, and its messages are shown.

import { call, checkToken } from "./api.js";
import { alertOf, busy, field, fill, html, subscriberLink } from "./dom.js";

const SECRET = { type: "password", autocomplete: "new-password" };

export function add(signal) {
  checkToken();
  const group = (legend, ...fields) =>
    html("fieldset", {}, html("legend", {}, legend), html("div", { class: "grid" }, fields));
  const button = html("button", { class: "primary" }, "Add the subscriber");
  const outcome = html("div", { role: "status" });

  async function create() {
    const values = [...new FormData(form)].map(([name, value]) => [name, name === "password" ? value : value.trim()]);
    const body = Object.fromEntries(values.filter(([, value]) => value));
    if (body.impu) body.impu = body.impu.split(/\s+/);
    try {
      const created = await call("subscribers", { method: "POST", body: JSON.stringify(body) });
      const link = subscriberLink(created.private_identities[0].impi);
      if (created.warnings) {
        const line = ({ field, message }) => html("p", { class: "warn" }, field ? `${field}: ${message}` : message);
        form.reset();
        fill(outcome, html("p", { class: "sentence" }, "Added ", link, ", with warnings:"), created.warnings.map(line));
        link.focus();
      } else if (!signal.aborted) {
        location.hash = link.hash;
      }
    } catch (error) {
      fill(outcome, alertOf(error.message));
      error.problems?.map((problem) => form.elements.namedItem(problem.field ?? "")).find(Boolean)?.focus();
    }
  }

  const submit = (event) => {
    event.preventDefault();
    busy(button, create);
  };
  const form = html(
    "form",
    { class: "card", submit },
    group(
      "Identities",
      field("IMSI", { name: "imsi", inputmode: "numeric", autofocus: true }, "For a SIM"),
      field("MSISDN", { name: "msisdn", inputmode: "tel" }, "With +, or national if the core has a country code"),
      field("Private identity", { name: "impi" }, "A user name, in place of an IMSI"),
      field("Public identities", { name: "impu" }, "Optional URIs, with spaces between"),
      field("Extension", { name: "extension", inputmode: "numeric" }, "Optional; a short number that rings the user"),
      field("Name", { name: "name" }, "Optional; for finding the user"),
    ),
    group(
      "A SIM's keys",
      field("K", { name: "k", ...SECRET }, "32 hex digits"),
      field("OPc", { name: "opc", ...SECRET }, "32 hex digits"),
      field("OP", { name: "op", ...SECRET }, "In place of OPc"),
      field("SQN", { name: "sqn" }, "The last one used, in hex; 0 if empty"),
      field("AMF", { name: "amf" }, "8000 if empty"),
    ),
    group("A softphone's password", field("Password", { name: "password", ...SECRET })),
    outcome,
    button,
  );
  return ["Add a subscriber", form];
}
