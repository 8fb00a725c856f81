// The latest epoch's gap by round, on a logarithmic axis.

import { empty, find, show, svg } from "./dom.js";
import { count, gap } from "./format.js";
import { gridLine, label, scale } from "./plot.js";

const HEIGHT = 220;
const MARGIN = { top: 10, right: 10, bottom: 24, left: 46 };
// Below this a gap is rounding error, and zero has no logarithm.
const FLOOR = 1e-16;
const MOST_POINTS = 60;

export function showGaps({ gaps, epoch }) {
  if (!gaps.length) {
    show("#epoch", "");
    return show("#gaps", empty("No round has run yet."));
  }
  const unmet = gaps.includes(null) ? "; hollow until the rates are met" : "";
  show("#epoch", `epoch ${epoch}, ${count(gaps.length - 1, "round")}${unmet}`);
  const width = find("#gaps").clientWidth;
  const powers = gaps.map((value) => (value === null ? null : Math.log10(Math.max(value, FLOOR))));
  const known = powers.filter((power) => power !== null);
  const top = Math.ceil(Math.max(0, ...known));
  const decades = Math.ceil((top - Math.min(-4, ...known)) / 4);
  const x = scale(0, Math.max(gaps.length - 1, 1), MARGIN.left + 8, width - MARGIN.right);
  const y = scale(top, top - 4 * decades, MARGIN.top, HEIGHT - MARGIN.bottom);
  const grid = [0, 1, 2, 3, 4].map((line) => top - line * decades)
    .flatMap((power) => gridLine(MARGIN.left, width, y(power), power ? `1e${power}` : "1"));
  const stride = Math.ceil(gaps.length / Math.max(width / 44, 2));
  const rounds = gaps.map((_, round) => round % stride === 0 && label(x(round), HEIGHT - 4, "middle", `${round}`));
  const points = powers.flatMap((power, round) => (power === null ? [] : `${x(round)},${y(power)}`));
  const dot = (power, round) =>
    svg(
      "circle",
      { class: power === null ? "unmet" : "point", cx: x(round), cy: y(power ?? top), r: 3.5 },
      svg("title", {}, `round ${round}: ${power === null ? "rates not yet met" : gap(gaps[round])}`),
    );
  show(
    "#gaps",
    svg(
      "svg",
      { width, height: HEIGHT, role: "img", "aria-label": "Optimality gap by round" },
      grid,
      rounds,
      svg("polyline", { class: "curve", points: points.join(" ") }),
      gaps.length <= MOST_POINTS && powers.map(dot),
    ),
  );
}
