// The first page: the counts, the plot, and the health of each role and store.

import { call, poll } from "./api.js";
import { alertOf, card, code, html, list, number, quiet, region, state } from "./dom.js";
import { plot, sum } from "./plot.js";

export function overview(signal) {
  const areas = [html("div"), html("div"), html("div"), html("div")];
  const [trouble, ...parts] = [
    (message) => message && alertOf(message),
    (data) => data && figures(data),
    (data) => data?.activity && card("Registrations and failures", plot(data.activity)),
    (data) => data && health(data),
  ].map((draw, index) => region(areas[index], draw));
  const draw = (message, data) => {
    trouble(message);
    const [counts, outcomes, roles] = parts;
    const intervals = data?.activity?.intervals;
    counts(data && {
      ...data.status,
      succeeded: intervals && sum(intervals.map((interval) => interval.registered)),
      failed: intervals && sum(intervals.flatMap((interval) => Object.values(interval.failures))),
    });
    outcomes(data);
    roles(data && { ...data, status: null, activity: data.activity && { ...data.activity, intervals: null } });
  };
  // Without an answer nothing is shown, since what was healthy a moment ago may not be so now.
  const fail = (error) => (error.body?.domain ? draw(null, error.body) : draw(error.message, null));
  poll(signal, () => call("overview").then((data) => draw(null, data), fail));
  return ["Overview", areas];
}

function figures({ subscribers, registered, succeeded, failed }) {
  const figure = (label, count) => {
    const value = html("span", { class: "figure" }, count == null ? "unknown" : number(count));
    return html("div", { class: "card" }, html("span", { class: "quiet" }, label), value);
  };
  return html(
    "div",
    { class: "grid", id: "figures" },
    figure("Subscribers", subscribers),
    figure("Registered now", registered),
    figure("Registrations in 10 minutes", succeeded),
    figure("Failures in 10 minutes", failed),
  );
}

function health({ domain, version, activity, error, state_store_error }) {
  const pcscfs = activity?.pcscfs.map(({ address, alive }) => ({ address, answers: alive })) ?? [];
  const groups = activity?.groups ?? [];
  const tiles = [
    activity && group({ role: "P-CSCF", replicas: pcscfs }),
    groups.map(group),
    groups.length === 0 && tile("Other roles", state("warn", "unknown"), quiet("No P-CSCF's report can be read.")),
    store("Subscriber store", error),
    store("State store", state_store_error),
  ];
  const grid = html("div", { class: "grid", id: "health" }, tiles);
  return [html("h2", {}, "Health"), grid, quiet(`${domain} · version ${version}`)];
}

function tile(title, standing, ...content) {
  const head = html("div", { class: "row spread" }, html("h3", {}, title), standing);
  return html("section", { class: "card" }, head, content);
}

function store(title, error) {
  return error ? tile(title, state("bad", "unreadable"), quiet(error)) : tile(title, state("good", "up"));
}

function group({ role, name, failed, replicas }) {
  const up = replicas.filter((replica) => replica.answers !== false).length;
  const isProbed = replicas.every((replica) => replica.answers !== null);
  const tone = failed || up === 0 ? "bad" : up < replicas.length ? "warn" : "good";
  let text = isProbed ? `${up} of ${replicas.length} up` : `${up} listed`;
  if (replicas.length === 0) text = "no replica";
  const lines = replicas.map(({ address, answers }) => [
    code(address),
    answers === false && html("span", { class: "bad" }, " silent"),
  ]);
  return tile(role, state(tone, failed ? "failed" : text), name && quiet(code(name)), list(lines));
}
