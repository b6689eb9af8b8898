// The fields for the limits of one response.

import { element, menu, numberBox } from "./dom.js";

const OUTCOMES = [
  { low: null, high: null },
  { low: 1, high: null },
  { low: null, high: 0 },
];

function outcomeFields(response, index, session) {
  const [no, yes] = response.words;
  const choose = (choice) => session.limit(index, OUTCOMES[choice]);
  return [element("label", {}, "Must be", menu({ id: `outcome-${index}` }, ["either", yes, no], 0, choose))];
}

function endField(response, index, session, end, words) {
  const { box, complaint } = numberBox({ id: `${end}-${index}`, placeholder: "no limit" }, (value) => {
    session.limit(index, { ...session.limits[index], [end]: value });
    if (response.trials && value > 1) return "A share lies between 0 and 1.";
  });
  return { field: element("label", {}, words, box), complaint };
}

export function limitFields(response, index, session) {
  const group = element("div", { class: "limits", role: "group", "aria-label": `Limits of ${response.label}` });
  if (response.kind === "binary") {
    group.append(...outcomeFields(response, index, session));
  } else {
    const ends = [
      endField(response, index, session, "low", "At least"),
      endField(response, index, session, "high", "At most"),
    ];
    group.append(...ends.map(({ field }) => field), ...ends.map(({ complaint }) => complaint));
  }
  return group;
}

/** What the chance beside the fields is the chance of. */
export function chanceCaption(response, { low, high }) {
  if (low !== null && high !== null && low > high) return "The lower limit lies above the upper one.";
  if (response.kind === "binary") return "chance for a new run";
  if (response.kind === "binomial") return `chance for the share among ${response.trials} new trials`;
  if (response.kind === "count") return "chance that a new count meets this";
  return `chance that a new run meets this${response.time ? ` at this ${response.time.label}` : ""}`;
}
