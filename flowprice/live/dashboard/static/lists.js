// Members, events and notices.

import { html, reveal, show } from "./dom.js";
import { amount, byKey, clock, duration, eventTone, listed, stateTone } from "./format.js";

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

export function showNotices({ members, troubled, nodes, overrides, overrideCount }) {
  const troubles = members.filter(({ name }) => troubled.includes(name)).map(({ name, trouble }) => [name, trouble]);
  const warnings = members.flatMap(({ name, warnings = [] }) => warnings.map((warning) => [name, warning]));
  const notices = [
    ...byReason(troubles).map(([names, why]) => notice("bad", "trouble", names, why)),
    ...nodes.flatMap(({ name, unusedBy }) =>
      byReason(unusedBy).map(([names, why]) => notice("bad", "unused", `node/${name}, by ${names}`, why)),
    ),
    ...nodes
      .filter(({ healthy, members }) => healthy !== null && healthy < members)
      .map(({ name, healthy, members, down }) => notice(healthy ? "warn" : "bad", "down", `node/${name}: ${members - healthy} of ${members} members`, listed(down))),
    ...byReason(warnings).map(([names, why]) => notice("warn", "warning", names, why)),
    ...overrides.map(overrideNotice),
  ];
  if (!reveal("#notice-card", notices.length)) return;
  const cut = overrideCount > overrides.length ? `; the first ${overrides.length} of ${overrideCount}` : "";
  show("#notice-count", overrideCount ? `what is set holds until “flowprice set --reset”${cut}` : "");
  show("#notices", notices);
}

/** Many proxies tend to say the same. */
function byReason(pairs) {
  return [...byKey(pairs, ([, reason]) => reason)].map(([reason, group]) => [listed(group.map(([name]) => name)), reason]);
}

function overrideNotice({ target, route, key, value, declared }) {
  const place = route ? `${target} → ${route}` : target;
  if (key === "drained") return notice("busy", "set", `${place}: ${value ? "drained" : "restored"}`);
  if (key === "addresses") return notice("busy", "set", `${place}: addresses`, `${value} in place of ${declared}`);
  const text = (number) => (key === "latency" ? duration(number) : `${amount(number)} jobs/s`);
  const given = value === null ? "unlimited" : text(value);
  return notice("busy", "set", `${place}: ${key} ${given}`, declared !== null && `declared ${text(declared)}`);
}

function notice(tone, kind, subject, detail) {
  return html("li", { class: tone }, html("b", {}, kind), withDetail(subject, detail));
}

function withDetail(subject, detail) {
  return html("span", {}, subject, detail && [" ", html("small", {}, detail)]);
}

function memberItem({ name, state, trouble, rule }) {
  const words = [name, rule, state !== "present" && state, trouble].filter(Boolean);
  return html("li", { class: trouble ? "bad" : stateTone(state) }, words.join(" · "));
}

function eventItem({ time, action, target, detail }) {
  return html(
    "li",
    { class: eventTone(action) },
    html("time", {}, clock(new Date(1000 * time))),
    html("b", {}, action),
    withDetail(target, detail),
  );
}
