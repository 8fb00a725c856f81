// Members and events.

import { html, show } from "./dom.js";
import { clock, stateTone } from "./format.js";

const EVENT_TONES = new Map([
  ...["evict", "fail", "refuse", "trouble"].map((action) => [action, "bad"]),
  ...["return", "recover", "settle"].map((action) => [action, "good"]),
  ["leave", "warn"],
  ["set", "busy"],
]);

export function showMembers({ members }) {
  const counts = new Map();
  for (const { state } of members) counts.set(state, (counts.get(state) ?? 0) + 1);
  const isWell = (member) => member.state === "present" && !member.trouble;
  const unwellFirst = [...members].sort((a, b) => isWell(a) - isWell(b));
  show("#member-count", [...counts].map(([state, number]) => `${number} ${state}`).join(", "));
  show("#members", unwellFirst.map(memberItem));
}

export function showEvents({ events }) {
  show("#events", [...events].reverse().map(eventItem));
}

function memberItem({ name, state, trouble }) {
  const words = [name, state !== "present" && state, trouble].filter(Boolean);
  return html("li", { class: trouble ? "bad" : stateTone(state) }, words.join(" · "));
}

function eventItem({ time, action, target, detail }) {
  return html(
    "li",
    { class: EVENT_TONES.get(action) ?? "" },
    html("time", {}, clock(new Date(1000 * time))),
    html("b", {}, action),
    html("span", {}, target, detail && [" ", html("small", {}, detail)]),
  );
}
