// Settings and curves as CSV, with every digit. `qqgp predict` reads the settings back.

import { byId, setText } from "./dom.js";
import { hasLimit } from "./model.js";
import { applies } from "./space.js";

/** As in `tables/writing.py`, an apostrophe keeps a spreadsheet from running a label as a formula. */
function csvCell(value) {
  if (typeof value !== "string") return Number.isNaN(value) ? "" : String(value ?? "");
  const guarded = /^\s*'*[=+\-@]/.test(value) && !/^-\d+(\.\d+)?$/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]|^\s|\s$/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
}

/** From rows of [heading, value] pairs. A heading that is taken gains a prefix, as in `qqgp predict`. */
function csvText(rows) {
  const headings = new Set();
  for (let [heading] of rows[0]) {
    while (headings.has(heading)) heading = `predicted_${heading}`;
    headings.add(heading);
  }
  const lines = [[...headings], ...rows.map((row) => row.map(([, value]) => value))];
  return lines.map((cells) => `${cells.map(csvCell).join(",")}\n`).join("");
}

const predictionCells = ({ name }, prediction) =>
  ["mean", "lower", "upper"].map((end) => [`${name}_${end}`, prediction[end]]);

/** A row for each of some settings, which have a `model`, a `setting` and its `outcome`. */
export function settingsCsv(entries, { space, fidelityName, times, limits }) {
  const rows = entries.map(({ model, setting, outcome }) => {
    const row = space.inputs.map((input) => {
      const value = setting[input.column];
      return [input.name, applies(input, setting) ? (input.levels?.[value] ?? value) : null];
    });
    if (fidelityName !== null) row.push([fidelityName, model.label]);
    model.responses.forEach((response, k) => {
      if (response.time) row.push([`${response.name}_time`, response.time.values[times[k]]]);
      row.push(...predictionCells(response, outcome.predictions[k]));
      if (limits[k].low !== null) row.push([`${response.name}_at_least`, limits[k].low]);
      if (limits[k].high !== null) row.push([`${response.name}_at_most`, limits[k].high]);
      if (hasLimit(limits[k])) row.push([`${response.name}_chance`, outcome.chances[k]]);
    });
    if (limits.filter(hasLimit).length > 1) row.push(["chance_of_all", outcome.chanceOfAll]);
    return [...row, ["outside", !outcome.supported]];
  });
  return csvText(rows);
}

/** A row for each time of one curve at the present setting. */
export function curveCsv(index, { model, setting }) {
  const response = model.responses[index];
  const { name, values } = response.time;
  const predictions = model.curveAt(setting, index, [...values.keys()]);
  return csvText(predictions.map((prediction, k) => [[name, values[k]], ...predictionCells(response, prediction)]));
}

/** Where a browser keeps the page from the clipboard, the text is shown and selected instead. */
export async function copyText(text, message) {
  try {
    await navigator.clipboard.writeText(text);
    setText(byId("toast"), message);
    setTimeout(() => setText(byId("toast"), ""), 2500);
  } catch {
    byId("copy-text").value = text;
    byId("copy-dialog").showModal();
    byId("copy-text").select();
  }
}
