// The list of runs: a link selects one, and a tick overlays it.

import { colourOf } from "../colours.js";
import { byId, h, update } from "../dom.js";
import { shortId, standing } from "../format.js";
import { changed, selectedRun, state } from "../state.js";
import { followRounds } from "../sync.js";

export function renderRuns() {
  const runs = state.runs ?? [];
  const inputs = runs.map((run) => [run.id, run.spec.algorithm, standing(run), colourOf(run)]);
  byId("runs-hint").hidden = runs.length < 2;
  update(byId("runs"), [inputs, selectedRun()?.id], () =>
    runs.length ? runs.map(item) : h("li", { class: "hint" }, "None yet."),
  );
}

function item(run) {
  const { algorithm, model, label, l2 } = run.spec;
  const selected = run === selectedRun();
  const [word, tone] = standing(run);
  const tick = h("input", {
    type: "checkbox",
    checked: Boolean(colourOf(run)),
    disabled: selected,
    "aria-label": `Overlay ${algorithm}, run ${shortId(run)}`,
    "data-key": `tick ${run.id}`,
    onchange() {
      state.ticked.set(run.id, tick.checked);
      followRounds();
      changed();
    },
  });
  const link = h(
    "a",
    { href: `#run=${run.id}`, "aria-current": selected && "true", "data-key": run.id },
    h("b", {}, algorithm),
    h("span", { class: `status ${tone}` }, word),
    h("span", { class: "hint" }, h("bdi", {}, label), ` · ${model} · l2 ${l2}`),
    h("code", { class: "hint" }, shortId(run)),
  );
  return h("li", { class: colourOf(run) }, h("label", {}, tick), link);
}
