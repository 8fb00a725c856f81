// What the charts share.

import { svg } from "./dom.js";

export function scale(first, last, from, to) {
  return (value) => from + ((value - first) / (last - first)) * (to - from);
}

export function label(x, y, anchor, text) {
  return svg("text", { class: "soft", x, y, "text-anchor": anchor }, text);
}

/** A horizontal line, with its value on its left. */
export function gridLine(left, right, y, text) {
  return [svg("line", { class: "grid", x1: left, x2: right, y1: y, y2: y }), label(left - 8, y + 4, "end", text)];
}
