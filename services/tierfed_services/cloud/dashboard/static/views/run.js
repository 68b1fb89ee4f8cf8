// The selected run's heading, notices, totals, held-out metrics, costs and spec.

import { byId, h, hint, notice, pairs, setText, table, update } from "../dom.js";
import * as format from "../format.js";
import { isOver, roundsOf, state } from "../state.js";

const METRIC_NAMES = { auc: "AUC", rmse: "RMSE", r2: "R²" };
const MOST_WARNINGS_OPEN = 3;

export function renderRun(run) {
  const { spec } = run;
  const [word, tone] = format.standing(run);
  const kind = spec.model === "mlp" ? "MLP" : format.capitalised(spec.model);
  const title = `${kind} model for ${spec.label}`;
  document.title = `${word} · ${title} · tierfed`;
  setText(byId("run-title"), title);
  update(byId("run-line"), [run.id, word, spec.algorithm], () => [
    h("span", { class: `status ${tone}`, role: "status" }, word),
    h("span", {}, `${spec.algorithm}, ${spec.masking ? "masked" : "not masked"}`),
    h("span", {}, format.moment(run.created)),
    h("code", {}, run.id),
  ]);
  renderNotices(run);
  const totals = totalsOf(run);
  update(byId("totals"), totals, () => pairs(totals));
  renderMetrics(run);
  renderCosts(run);
  const given = Object.entries(spec).filter(([, value]) => value !== null);
  setText(byId("spec"), JSON.stringify(Object.fromEntries(given), null, 2));
}

function renderNotices(run) {
  const { error, warnings, waiting_for: awaited, spec } = run;
  const isQueued =
    run.state === "pending" && !awaited.length && state.runs.some((r) => r.state === "running");
  const skipped = run.data?.rows_without_label;
  const missing = Object.entries(run.data?.missing_numbers ?? {})
    .filter(([, cells]) => cells)
    .map(([name, cells]) => `${format.whole(cells)} in ${name}`);
  const warn = (text) => notice("warning", h("b", {}, "Warning: "), text);
  const more = warnings.slice(MOST_WARNINGS_OPEN);
  const then = spec.on_dropout === "wait" ? "fails, and can be resumed" : "goes on if enough remain";
  update(byId("notices"), [run.id, error, warnings, awaited, isQueued, run.data], () => [
    error && notice("error", h("b", {}, "Error: "), error),
    isQueued && notice("plain", "Queued: the cloud takes one run at a time."),
    awaited.length > 0 &&
      notice(
        "warning",
        h("b", {}, `Waiting for ${format.some(awaited)}. `),
        `After ${spec.deadline ? format.duration(spec.deadline) : "its deadline"} the run ${then}.`,
      ),
    !spec.masking && warn("masking is off, so each parent sees each child's replies"),
    warnings.slice(0, MOST_WARNINGS_OPEN).map(warn),
    more.length > 0 &&
      h("details", {}, h("summary", {}, format.counted(more.length, "more warning")), more.map(warn)),
    skipped > 0 && notice("plain", `Skipped ${format.counted(skipped, "row")} without a label.`),
    missing.length > 0 &&
      notice("plain", `Missing numbers took the pooled mean: ${format.some(missing)}.`),
  ]);
}

function totalsOf(run) {
  const last = roundsOf(run).at(-1);
  const edges = Object.values(run.participants);
  const clients = edges.reduce((sum, names) => sum + names.length, 0);
  const limit = run.spec.rounds && !isOver(run) ? ` / ${format.whole(run.spec.rounds)}` : "";
  const elapsed = run.finished && run.started && new Date(run.finished) - new Date(run.started);
  return [
    ["Cloud rounds", last && format.whole(last.round) + limit],
    ["Objective", last?.objective.toPrecision(9)],
    ["Rows", run.data && format.whole(run.data.rows)],
    ["Clients", clients && format.whole(clients)],
    ["Edges", edges.length && format.whole(edges.length)],
    ["Time", elapsed ? format.duration(elapsed / 1000) : last && format.duration(spent(run).seconds)],
  ].map(([name, value]) => [name, value || "–"]);
}

function renderMetrics(run) {
  const named = Object.entries(run.metrics).map(([name, value]) => [
    METRIC_NAMES[name] ?? format.capitalised(name.replaceAll("_", " ")),
    format.figure(value),
  ]);
  let remark = "No rows were held out. Give a run a test fraction to measure its model on unseen rows.";
  if (named.length) remark = `On ${format.counted(run.data.test_rows, "row")} kept out of training.`;
  else if (run.state === "completed" && run.spec.test_fraction) remark = "None could be measured.";
  else if (run.spec.test_fraction) remark = "They are measured when the run completes.";
  update(byId("metrics"), [named, remark], () => [
    h("h3", {}, "Held-out metrics"),
    named.length > 0 && h("dl", { class: "totals" }, pairs(named)),
    hint(remark),
  ]);
}

function spent(run) {
  const sum = (pick) => roundsOf(run).reduce((total, entry) => total + pick(entry), 0);
  const traffic = (tier) => ["down", "up"].map((way) => format.bytes(sum((e) => e[tier][way])));
  return { seconds: sum((e) => e.seconds), below: sum((e) => e.edge_seconds), traffic };
}

function renderCosts(run) {
  const { seconds, below, traffic } = spent(run);
  const rows = [
    ["Cloud and edges", ...traffic("cloud_bytes"), format.duration(Math.max(0, seconds - below))],
    ["Edges and clients", ...traffic("edge_bytes"), format.duration(below)],
  ];
  update(byId("costs"), rows, () => [
    h("h3", {}, "Bytes and time"),
    seconds ? table(["Tier", "Down", "Up", "Time"], rows) : hint("No round has been measured."),
  ]);
}
