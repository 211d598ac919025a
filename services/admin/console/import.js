// Importing a file: a dry run as soon as it is chosen, and the import itself only on a second step.

import { call, checkToken } from "./api.js";
import { alertOf, busy, code, field, fill, html, number, quiet, table, words } from "./dom.js";

const PATIENCE_MS = 30 * 60_000;
const MAX_ROWS = 200;

async function send({ file, encoding, op, replace }, isDryRun) {
  // `fetch` fails on either of these as it does when the HSS is unreachable.
  if (/[^ -~]/.test(op)) throw new Error("OP must be 32 hex digits.");
  await file.slice(0, 1).arrayBuffer().catch(() => {
    throw new Error(`${file.name} has changed or cannot be read. Choose it again.`);
  });
  const query = new URLSearchParams({ file: file.name, dry_run: isDryRun, replace, ...(encoding && { encoding }) });
  return call(`import?${query}`, { method: "POST", body: file, more: op && { "ims-op": op }, patience: PATIENCE_MS });
}

function problems(title, all = []) {
  const rows = all.slice(0, MAX_ROWS).map((it) => [it.line || "", it.column || "", it.field, it.message]);
  const rest = all.length > MAX_ROWS && quiet(`And ${number(all.length - MAX_ROWS)} more.`);
  return rows.length > 0 && [table(["Line", "Column", "Field", title], rows), rest];
}

function removal(verb, { what, subscribers, from }) {
  const rows = from.map(({ line, subscriber, values }) => [line, code(subscriber), values.join(", ")]);
  const whom = `${number(subscribers)} subscriber${subscribers === 1 ? "" : "s"}`;
  return [
    html("h2", { class: "warn" }, `${verb} from ${whom}: ${words(what)}`),
    table(["Line", "Subscriber", "What"], rows),
    subscribers > rows.length && quiet(`And ${number(subscribers - rows.length)} more.`),
  ];
}

function report(heading, verb, { created, updated, unchanged, warnings, removed = [] }) {
  const counts = `${number(created)} created, ${number(updated)} updated, ${number(unchanged)} unchanged`;
  const sentence = html("p", { class: "sentence" }, `${heading}: ${counts}.`);
  return [sentence, problems("Warning", warnings), removed.map((each) => removal(verb, each))];
}

function failure(error) {
  const hasTable = error.problems?.length > 0;
  return [alertOf(hasTable ? error.message.split("\n")[0] : error.message), problems("Problem", error.problems)];
}

export function importFile() {
  checkToken();
  const outcome = html("div", { id: "outcome", role: "status" });
  let chosen;

  // Only what was previewed can be imported.
  async function preview() {
    const [file] = input.files;
    const { encoding, op, replace } = form.elements;
    const asked = { file, encoding: encoding.value.trim(), op: op.value.trim(), replace: replace.checked };
    chosen = asked;
    confirm.hidden = true;
    fill(outcome, file && quiet("Checking…"));
    if (!file) return;
    const [content, isSound] = await send(asked, true).then(
      (answer) => [[report("Preview", "To be removed", answer), quiet("Nothing has been changed yet.")], true],
      (error) => [failure(error), false],
    );
    if (chosen !== asked) return;
    fill(outcome, content);
    confirm.hidden = !isSound;
  }

  async function commit() {
    form.disabled = true;
    fill(outcome, quiet("Importing…"));
    try {
      fill(outcome, report("Imported", "Removed", await send(chosen, false)));
      confirm.hidden = true;
      input.value = "";
    } catch (error) {
      fill(outcome, failure(error));
    }
    form.disabled = false;
    input.focus();
  }

  // Emptied first, so that choosing the same file again, once it is mended, is a change.
  const click = () => {
    input.value = "";
    preview();
  };
  const fields = [
    field("Subscriber file", { name: "file", type: "file", click, autofocus: true }, "Checked before any change"),
    field("OP", { name: "op", type: "password" }, "If the file has K with neither OP nor OPc"),
    field("Code page", { name: "encoding" }, "If the file is not Unicode, as windows-1252"),
    field("Replace whole subscribers", { name: "replace", type: "checkbox" }, "Removes what the file lacks"),
  ];
  const form = html("fieldset", { change: preview }, html("div", { class: "grid", id: "import" }, fields));
  const input = form.elements.file;
  const confirm = html("button", { class: "primary", hidden: true, click: () => busy(confirm, commit) });
  fill(confirm, "Import this file");
  return ["Import subscribers", html("section", { class: "card" }, form, outcome, confirm)];
}
