// Chooses the page from the address, and asks for the token.

import { add } from "./add.js";
import { token } from "./api.js";
import { alertOf, field, fill, html, quiet } from "./dom.js";
import { importFile } from "./import.js";
import { overview } from "./overview.js";
import { search } from "./search.js";
import { subscriber } from "./subscriber.js";

/** Each takes the signal that it is left and the rest of the address, and returns its title and content. */
const PAGES = new Map([["subscribers", search], ["subscriber", subscriber], ["add", add], ["import", importFile]]);

const main = document.querySelector("main");
const searchForm = document.getElementById("search");
const signOut = document.getElementById("sign-out");
let leaving = new AbortController();

function show(page, argument) {
  leaving.abort();
  leaving = new AbortController();
  const [title, ...content] = page(leaving.signal, argument);
  document.title = `${title} · kube-ims`;
  fill(main, html("h1", {}, title), content);
  signOut.hidden = !token.get();
  (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
  scrollTo(0, 0);
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function route() {
  const [, name = "", ...rest] = location.hash.split("/");
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;
  }
  show(PAGES.get(name) ?? overview, decoded(rest.join("/")));
}

function signIn(_signal, wasWrong) {
  const submit = (event) => {
    event.preventDefault();
    token.set(event.target.elements.token.value.trim());
    route();
  };
  const input = { name: "token", type: "password", required: true, autofocus: true, pattern: "\\s*[!-~]+\\s*" };
  const form = html(
    "form",
    { class: "card narrow", submit },
    field("Admin token", input),
    quiet("The value of the HSS's --admin-token. It is kept until this tab is closed."),
    wasWrong && alertOf("The admin token is wrong."),
    html("button", { class: "primary" }, "Sign in"),
  );
  return ["Sign in", form];
}

addEventListener("hashchange", route);
addEventListener("unauthorized", () => {
  const wasWrong = token.get() !== null;
  token.forget();
  if (!main.querySelector("[name=token]")) show(signIn, wasWrong);
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input")) return;
  event.preventDefault();
  searchForm.elements.query.focus();
  searchForm.elements.query.select();
});
searchForm.addEventListener("submit", (event) => {
  event.preventDefault();
  const before = location.hash;
  location.hash = `#/subscribers/${encodeURIComponent(searchForm.elements.query.value.trim())}`;
  if (location.hash === before) route();
});
signOut.addEventListener("click", () => {
  token.forget();
  show(signIn, false);
});
route();
