// Stacked bars of registrations and failures, one for each interval. The legend has the same figures as text.

import { clock, html, number, svg, words } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [1120, 220, 52, 10, 24];
/** The causes that get a colour of their own. The rarer ones share one. */
const COLOURS = 4;

export const sum = (counts) => counts.reduce((total, count) => total + count, 0);

function seriesOf(intervals) {
  const causes = [...new Set(intervals.flatMap((interval) => Object.keys(interval.failures)))].sort();
  const series = (label, read) => ({ label, counts: intervals.map(read), total: sum(intervals.map(read)) });
  const failures = causes.map((cause) => series(words(cause), (interval) => interval.failures[cause] ?? 0));
  const commonest = [...failures].sort((one, other) => other.total - one.total).slice(0, COLOURS);
  // Colours go by name, so that two causes do not swap them when one overtakes the other.
  const ordered = [
    series("registered", (interval) => interval.registered),
    ...failures.filter((each) => commonest.includes(each)),
    ...failures.filter((each) => !commonest.includes(each)),
  ];
  return ordered.map((each, index) => ({ ...each, colour: `series-${Math.min(index, COLOURS + 1)}` }));
}

/** The step between four grid lines that reach `most`. */
function stepFor(most) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most / 4, 1)));
  return [1, 2, 3, 5, 10].map((factor) => factor * power).find((step) => step * 4 >= most);
}

export function plot({ intervals, interval_seconds }) {
  const series = seriesOf(intervals);
  const step = stepFor(Math.max(...intervals.map((_, at) => sum(series.map(({ counts }) => counts[at])))));
  const width = (WIDTH - LEFT) / intervals.length;
  const y = (count) => HEIGHT - BOTTOM - (count / (step * 4)) * (HEIGHT - BOTTOM - TOP);

  const grid = [0, 1, 2, 3, 4].map((line) => line * step).map((count) => [
    svg("line", { x1: LEFT, x2: WIDTH, y1: y(count), y2: y(count) }),
    svg("text", { x: LEFT - 8, y: y(count) + 4, "text-anchor": "end" }, number(count)),
  ]);
  const columns = intervals.map(({ start }, at) => {
    const x = LEFT + at * width;
    let below = 0;
    const bars = series.filter(({ counts }) => counts[at] > 0).map(({ label, counts, colour }) => {
      const [bottom, top] = [y(below), y((below += counts[at]))];
      const title = svg("title", {}, `${clock(start)} ${label}: ${number(counts[at])}`);
      return svg("rect", { class: colour, x: x + 1, width: width - 2, y: top, height: bottom - top }, title);
    });
    const isMinute = new Date(start).getSeconds() === 0 && at < intervals.length - 1;
    return [bars, isMinute && svg("text", { x, y: HEIGHT - 6, "text-anchor": "middle" }, clock(start).slice(0, 5))];
  });
  const caption = `REGISTERs in each ${interval_seconds} seconds, by outcome`;
  const attributes = { class: "plot", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": caption };
  const legend = series.map(({ label, total, colour }) =>
    html("li", {}, html("span", { class: `swatch ${colour}` }), `${label} `, html("b", {}, number(total))),
  );
  return [
    html("div", { class: "quiet" }, caption),
    html("div", { class: "scroll" }, svg("svg", attributes, grid, columns)),
    html("ul", { class: "legend" }, legend),
  ];
}
