// One attempt of `GET /v1/why/{id}`: what is known of it, and its messages as a ladder.

import { code, html, state, svg, words } from "./dom.js";

const PARTIES = ["phone", "P-CSCF", "I-CSCF", "S-CSCF"];
const COLUMNS = [30, 270, 420, 570];
const [WIDTH, HEAD, RUNG] = [620, 24, 22];
const ENDINGS = /^(deregistered_|deactivated$|expired$|challenged$)/;

function ladder(rungs, tone) {
  const height = HEAD + rungs.length * RUNG + 8;
  const parties = PARTIES.map((party, at) => [
    svg("text", { x: COLUMNS[at], y: 13 }, party),
    svg("line", { x1: COLUMNS[at], x2: COLUMNS[at], y1: 19, y2: height }),
  ]);
  const arrows = rungs.map(({ from, to, label }, at) => {
    const [start, end] = [from, to].map((party) => COLUMNS[PARTIES.indexOf(party)]);
    const [y, back] = [HEAD + (at + 1) * RUNG, Math.sign(start - end) * 7];
    return svg(
      "g",
      { class: to === PARTIES[0] && tone },
      svg("text", { x: (start + end) / 2, y: y - 6 }, label),
      svg("path", { d: `M${start} ${y}H${end}m${back} -4L${end} ${y}l${back} 4` }),
    );
  });
  const spoken = rungs.map(({ from, to, label }) => `${from} to ${to}: ${label}`).join(". ");
  const attributes = { class: "ladder", viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": spoken };
  return svg("svg", attributes, parties, arrows);
}

function trace(id, url) {
  const isWeb = /^https?:\/\//i.test(url ?? "");
  return isWeb ? html("a", { href: url, target: "_blank", rel: "noreferrer" }, code(id)) : code(id);
}

export function attempt({ at, impi, cause, detail, source, user_agent, trace_id, trace_url, ladder: rungs }) {
  const tone = cause === "registered" ? "good" : ENDINGS.test(cause) ? "quiet" : "bad";
  const facts = [
    ["Time", at],
    ["Identity", code(impi)],
    ["Detail", detail && html("bdi", {}, detail)],
    ["From", source && code(source)],
    ["Phone", user_agent && code(user_agent)],
    ["Trace", trace_id && trace(trace_id, trace_url)],
  ];
  const known = facts.filter(([, value]) => value);
  const terms = known.map(([term, value]) => [html("dt", {}, term), html("dd", {}, value)]);
  const text = html("div", {}, state(tone, words(cause)), html("dl", {}, terms));
  return html("article", { class: "attempt" }, text, rungs.length > 0 && ladder(rungs, tone));
}
