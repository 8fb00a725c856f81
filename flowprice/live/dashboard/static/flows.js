// Sources on the left, nodes on the right, and a ribbon as thick as each flow.

import { empty, find, show, svg } from "./dom.js";
import { amount, colorsOf, sum } from "./format.js";

const DRAWN_NODES = 12;
const END_WIDTH = 6;
const LABEL_GAP = 7;
const LINE_HEIGHT = 16;
const SPACING = 7;
const RIBBONS_HEIGHT = 190;
const LEAST_HEIGHT = 240;

const ruler = document.createElement("canvas").getContext("2d");

export function showFlows(view) {
  const { sources, targets, links } = graph(view);
  const total = sum(links.map((link) => link.flow));
  if (!total) return show("#flows", empty("No traffic is flowing."));
  const width = find("#flows").clientWidth;
  const scale = RIBBONS_HEIGHT / total;
  ruler.font = `12.5px ${getComputedStyle(document.body).fontFamily}`;
  for (const end of [...sources, ...targets]) label(end, 0.33 * width - LABEL_GAP);
  const needed = (ends) => sum(slots(ends, scale)) + SPACING * (ends.length - 1);
  const height = Math.max(LEAST_HEIGHT, needed(sources), needed(targets));
  const [left, right] = [sources, targets].map((ends) => arrange(ends, scale, height));
  const [from, to] = [left + END_WIDTH, width - right - END_WIDTH];
  show(
    "#flows",
    svg(
      "svg",
      { width, height, role: "img", "aria-label": "Flows from sources to nodes" },
      links.map((link) => ribbon(link, from, to, scale)),
      sources.map((end) => drawnEnd(end, left, left - LABEL_GAP, "end", scale)),
      targets.map((end) => drawnEnd(end, to, to + END_WIDTH + LABEL_GAP, "start", scale)),
    ),
  );
}

/** The busiest nodes each have an end of their own, and the others share one. */
function graph({ nodes, streams }) {
  const colors = colorsOf(nodes);
  const load = (node) => node.utilization * node.capacity;
  const kept = nodes.length > DRAWN_NODES ? DRAWN_NODES - 1 : DRAWN_NODES;
  const busiest = new Set([...nodes].sort((a, b) => load(b) - load(a)).slice(0, kept));
  const own = new Map(
    nodes.filter((node) => busiest.has(node)).map(({ name }) => [name, { name, color: colors.get(name), flow: 0 }]),
  );
  const rest = { name: `${nodes.length - own.size} others`, color: "rest", flow: 0 };
  const shed = { name: "to be shed", color: "shed", flow: 0 };
  const sources = streams.map(({ name }) => ({ name, color: "", flow: 0 }));
  const links = streams.flatMap((stream, index) => {
    const flows = new Map([...own.values(), rest].map((target) => [target, 0])).set(shed, stream.shed);
    for (const [node, flow] of stream.flows) {
      const target = own.get(node) ?? rest;
      flows.set(target, flows.get(target) + flow);
    }
    return [...flows].filter(([, flow]) => flow).map(([target, flow]) => ({ source: sources[index], target, flow }));
  });
  for (const { source, target, flow } of links) {
    source.flow += flow;
    target.flow += flow;
  }
  return { sources, targets: [...own.values(), ...[rest, shed].filter((end) => end.flow)], links };
}

function slots(ends, scale) {
  return ends.map((end) => Math.max(end.flow * scale, end.lines.length * LINE_HEIGHT));
}

/** Gives each end its position, and returns the width that the labels need. */
function arrange(ends, scale, height) {
  const heights = slots(ends, scale);
  const spacing = (height - sum(heights)) / Math.max(ends.length - 1, 2);
  let top = (height - sum(heights) - spacing * (ends.length - 1)) / 2;
  ends.forEach((end, index) => {
    end.middle = top + heights[index] / 2;
    end.free = end.middle - (end.flow * scale) / 2;
    top += heights[index] + spacing;
  });
  return LABEL_GAP + Math.max(...ends.map((end) => end.width));
}

function widthOf(text) {
  return Math.ceil(ruler.measureText(text).width);
}

/** Wraps the name, after punctuation where it can. A cut could make two names look the same. */
function label(end, room) {
  const words = end.name.split(/(?<=[-_./: ])/).flatMap((word) => (widthOf(word) > room ? [...word] : word));
  const lines = [""];
  end.figure = ` ${amount(end.flow)}`;
  for (const word of words) {
    if (lines.at(-1) && widthOf(lines.at(-1) + word) > room) lines.push("");
    lines[lines.length - 1] += word;
  }
  if (widthOf(lines.at(-1) + end.figure) > room) {
    lines.push("");
    end.figure = end.figure.trim();
  }
  end.lines = lines;
  end.width = Math.max(...lines.map(widthOf), widthOf(lines.at(-1) + end.figure));
}

function ribbon({ source, target, flow }, from, to, scale) {
  const [start, finish, bend] = [source.free, target.free, (from + to) / 2];
  const thickness = Math.max(flow * scale, 0.5);
  source.free += flow * scale;
  target.free += flow * scale;
  const [startBelow, finishBelow] = [start + thickness, finish + thickness];
  const d =
    `M${from},${start} C${bend},${start} ${bend},${finish} ${to},${finish} V${finishBelow} ` +
    `C${bend},${finishBelow} ${bend},${startBelow} ${from},${startBelow} Z`;
  const title = svg("title", {}, `${source.name} → ${target.name}: ${amount(flow)} jobs/s`);
  return svg("path", { d, class: `ribbon ${target.color}` }, title);
}

function drawnEnd(end, x, labelX, anchor, scale) {
  const height = Math.max(end.flow * scale, 1);
  const top = end.middle + 4 - ((end.lines.length - 1) * LINE_HEIGHT) / 2;
  const lines = end.lines.map((line, index) =>
    svg("tspan", { x: labelX, y: top + index * LINE_HEIGHT }, line, index === end.lines.length - 1 && svg("tspan", { class: "soft" }, end.figure)),
  );
  return svg(
    "g",
    { class: end.color },
    svg("rect", { class: "end", x, y: end.middle - height / 2, width: END_WIDTH, height, rx: 1.5 }),
    svg("text", { "text-anchor": anchor }, lines),
  );
}
