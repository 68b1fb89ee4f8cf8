// The form that starts a run. Its fields come from the API's own description.

import { call } from "../api.js";
import { PROBLEM_FIELDS } from "../comparison.js";
import { byId, h, hint, setText } from "../dom.js";
import { capitalised } from "../format.js";
import { makeField } from "./fields.js";

const FIRST = ["label", "model", "algorithm", "l2", "test_fraction"];
const GROUPS = {
  "Columns and model": PROBLEM_FIELDS.filter((name) => !FIRST.includes(name)),
  "Masking and dropouts": ["masking", "on_dropout", "deadline", "quorum"],
};
// What a run chose suits its own algorithm only, so "New like this" leaves it to be chosen again.
const COPIED = [...PROBLEM_FIELDS, "seed", "on_dropout", "quorum"];
let properties = null;
let fields = new Map();
let isSending = false;

export async function openForm(like = {}) {
  fields = new Map();
  byId("form-fields").replaceChildren(hint("Loading…"));
  setText(byId("form-error"), "");
  byId("run-dialog").showModal();
  try {
    properties ??= (await call("openapi.json")).components.schemas.Spec.properties;
  } catch (error) {
    byId("form-fields").replaceChildren();
    return setText(byId("form-error"), `Could not load the form: ${error.message}.`);
  }
  for (const [name, property] of Object.entries(properties)) {
    fields.set(name, makeField(name, property, COPIED.includes(name) ? like[name] : null));
  }
  const placed = [FIRST, ...Object.values(GROUPS)].flat();
  const tuning = [...fields.keys()].filter((name) => !placed.includes(name));
  const folds = Object.entries({ ...GROUPS, "Rounds and tuning": tuning }).map(([title, names]) => {
    const open = names.some((name) => fields.get(name).read() !== undefined);
    return h("details", { open }, h("summary", {}, title), grid(names));
  });
  byId("form-fields").replaceChildren(grid(FIRST), ...folds);
  fields.get("label").input.focus();
}

const grid = (names) => h("div", { class: "fields" }, names.map((name) => fields.get(name).element));

async function submit(event) {
  event.preventDefault();
  if (isSending || !fields.size) return;
  isSending = true;
  setText(byId("form-error"), "");
  for (const field of fields.values()) field.complain("");
  const body = Object.fromEntries([...fields].map(([name, field]) => [name, field.read()]));
  try {
    const run = await call("v1/runs", { method: "POST", body });
    byId("run-dialog").close();
    location.hash = `run=${run.id}`;
  } catch (error) {
    showProblems(error);
  }
  isSending = false;
}

function showProblems({ problems, message }) {
  const general = problems.length ? [] : [`${capitalised(message)}.`];
  for (const { loc, msg, type } of problems) {
    const field = fields.get(loc[1]);
    field?.complain(type === "missing" ? "This is required." : msg);
    if (!field) general.push(msg);
  }
  setText(byId("form-error"), general.join(" "));
  const invalid = byId("run-form").querySelectorAll("[aria-invalid=true]");
  for (const input of invalid) input.closest("details")?.setAttribute("open", "");
  invalid[0]?.focus();
}

byId("run-form").addEventListener("submit", submit);
byId("form-close").addEventListener("click", () => byId("run-dialog").close());
