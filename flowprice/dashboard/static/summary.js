// The verdict and the headline figures.

import { find, html, show } from "./dom.js";
import { MISSING, amount, clock, count, duration, gap, percent, stateTone } from "./format.js";

const MARKS = { good: "✓", busy: "…", warn: "!", bad: "✕" };
const UNDER_WAY = {
  gathering: "Gathering the agents",
  planning: "Planning a new split",
  rolling_out: "Rolling out a new split",
};
const NAMED = 3;

export function showSummary(view) {
  const [tone, headline, detail] = verdict(view);
  show("#cluster", view.cluster);
  const evicted = roll("Evicted", view.members.filter((member) => member.state === "evicted"));
  const troubled = roll("In trouble", view.members.filter((member) => member.trouble));
  showVerdict(tone, headline, [detail, evicted, troubled].filter(Boolean).join(" "));
  show("#facts", facts(view));
}

export function showLoss(cause, lastHeard) {
  const age = lastHeard ? ` What is shown is from ${clock(lastHeard)}.` : "";
  showVerdict("bad", "Lost contact with the cluster", `${cause}${age} Still trying.`);
}

function showVerdict(tone, headline, detail) {
  find("#verdict").className = tone;
  show("#verdict .mark", MARKS[tone]);
  show("#verdict h2", headline);
  show("#verdict p", detail);
  document.title = [headline, find("#cluster").textContent, "flowprice"].filter(Boolean).join(" · ");
}

function verdict(view) {
  switch (view.status) {
    case "optimal":
      return ["good", "Optimal", `The split in effect passes all ${view.checks} of the verifier's checks.`];
    case "infeasible":
      return ["warn", `Shedding ${percent(view.shed / view.offered || 0)} of the demand`, view.message];
    case "failed":
      return ["bad", view.phase === "stuck" ? "No plan can be made" : "Lost contact with the agents", view.message];
    default:
      return ["busy", UNDER_WAY[view.phase] ?? "No verified split", view.message];
  }
}

function roll(heading, members) {
  const names = members.map((member) => member.name);
  const more = names.length > NAMED ? ` and ${names.length - NAMED} more` : "";
  return names.length ? `${heading}: ${names.slice(0, NAMED).join(", ")}${more}.` : "";
}

function facts(view) {
  const serving = view.nodes.filter((node) => node.state === "present").length;
  const busiest = view.nodes.reduce((a, b) => (b.utilization > a.utilization ? b : a), view.nodes[0]);
  const held = view.held ? `and ${amount(view.held)} held` : "";
  const admitted = view.admitted === null ? "no plan yet" : `${percent(view.admitted)} admitted`;
  const isDown = view.nodes.some((node) => stateTone(node.state) === "bad");
  const whole = view.stranded ? `${count(view.stranded, "source")} whole` : "";
  const busiestTone = busiest && loadTone(busiest, view.ceiling);
  return [
    fact("Offered", `${amount(view.offered)} jobs/s`, held || count(view.sourceCount, "source")),
    fact("Shed", `${amount(view.shed)} jobs/s`, whole || admitted, view.shed && "warn"),
    fact("Mean delay", duration(view.delay), "by the model"),
    fact("Busiest node", busiest ? percent(busiest.utilization) : MISSING, busiest?.name, busiestTone),
    fact("Nodes serving", `${serving} of ${view.nodes.length}`, `capacity ${amount(view.capacity)}`, isDown && "bad"),
    fact("Gap", gap(view.gap), `${count(view.epoch, "epoch")}, ${count(view.rounds, "round")}`),
  ];
}

export function loadTone(node, ceiling) {
  return node.utilization >= 1 ? "bad" : node.utilization > ceiling ? "warn" : "";
}

function fact(label, value, note, tone) {
  const small = html("small", { class: "name", title: note ?? "" }, note);
  return html("div", { class: tone || "" }, html("dt", {}, label), html("dd", {}, value, small));
}
