// What the page says of the setting as a whole.

import { byId, element, setText } from "./dom.js";
import { hasLimit } from "./model.js";
import { chanceText, predictionTexts } from "./numbers.js";
import { quantityText } from "./response.js";

const MOST_IN_STRIP = 3;

export function showStatus(
  { model, models, times, limits },
  { allowed, supported, reasons, predictions, chanceOfAll },
) {
  const headline = supported
    ? "The runs support this setting."
    : `This setting is not ${allowed ? "supported" : "allowed"}.`;
  byId("support").className = supported ? "supported" : "doubted";
  setText(byId("support-headline"), headline);
  setText(byId("support-reasons"), reasons.join(" "));

  const limited = limits.filter(hasLimit).length;
  byId("all-limits").hidden = limited < 2;
  if (limited > 1) setText(byId("all-limits-chance"), chanceText(chanceOfAll));

  // On a narrow screen the cards lie below the sliders, so a strip repeats the numbers.
  const item = (label, value) => element("span", {}, element("bdi", {}, label), element("b", {}, value));
  const items = model.responses.slice(0, MOST_IN_STRIP).map((response, k) => {
    return item(quantityText(response, times[k]), `${predictionTexts(predictions[k]).mean} ${response.unit}`);
  });
  if (limited) items.push(item("meets limits", chanceText(chanceOfAll)));
  if (!supported) items.push(item("setting", allowed ? "unsupported" : "not allowed"));
  byId("strip").replaceChildren(...items);
  byId("strip").classList.toggle("doubted", !supported);

  const count = (number) => number.toLocaleString("en");
  const cheaper = model === models[0] ? "" : " and from cheaper ones";
  const fidelity = models.length > 1 ? ` at the fidelity ${model.label}${cheaper}` : "";
  const shown = model.runs.length < model.runCount ? `. The contour shows ${count(model.runs.length)}` : "";
  setText(
    byId("subtitle"),
    `Predicted from ${count(model.runCount)} runs${fidelity}${shown}. Move a slider, type a value, or drag in a plot.`,
  );
}
