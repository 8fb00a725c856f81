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
  const needed = (ends) => sum(slots(ends, scale)) + SPACING * (ends.length - 1);
  const height = Math.max(LEAST_HEIGHT, needed(sources), needed(targets));
  const [left, right] = [sources, targets].map((ends) => arrange(ends, scale, height, 0.33 * width));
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
  const shed = { name: "shed", color: "shed", flow: 0 };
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
  return ends.map((end) => Math.max(end.flow * scale, LINE_HEIGHT));
}

/** Gives each end its place and label, and returns the width that the labels need. */
function arrange(ends, scale, height, room) {
  const heights = slots(ends, scale);
  const spacing = (height - sum(heights)) / Math.max(ends.length - 1, 2);
  let top = (height - sum(heights) - spacing * (ends.length - 1)) / 2;
  ends.forEach((end, index) => {
    end.middle = top + heights[index] / 2;
    end.free = end.middle - (end.flow * scale) / 2;
    end.figure = ` ${amount(end.flow)}`;
    end.label = fitted(end.name, room - LABEL_GAP - widthOf(end.figure));
    top += heights[index] + spacing;
  });
  return LABEL_GAP + Math.max(...ends.map((end) => widthOf(end.label + end.figure)));
}

function widthOf(text) {
  return Math.ceil(ruler.measureText(text).width);
}

function fitted(text, room) {
  if (widthOf(text) <= room) return text;
  const letters = [...text];
  while (letters.length > 1 && widthOf(`${letters.join("")}…`) > room) letters.pop();
  return `${letters.join("")}…`;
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
  return svg(
    "g",
    { class: end.color },
    svg("title", {}, end.name),
    svg("rect", { class: "end", x, y: end.middle - height / 2, width: END_WIDTH, height, rx: 1.5 }),
    svg("text", { x: labelX, y: end.middle + 4, "text-anchor": anchor }, end.label, svg("tspan", { class: "soft" }, end.figure)),
  );
}
