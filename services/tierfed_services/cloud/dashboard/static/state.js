// All that the page knows. Views read it; whoever changes it calls `changed`.

export const state = {
  /** "loading", "live", "offline" or "signed-out". */
  link: "loading",
  tokenRefused: false,
  /** Newest first and without histories; null until the cloud has answered. */
  runs: null,
  edges: [],
  /** The run that the address names, if any. */
  chosenId: null,
  /** By run id: `{rounds, endedAt}`, the latter being the run's `finished` once all are here. */
  histories: new Map(),
  /** By run id: whether the user ticked it or unticked it. */
  ticked: new Map(),
};

export const isOver = (run) => run.state !== "pending" && run.state !== "running";
export const roundsOf = (run) => state.histories.get(run.id)?.rounds ?? [];
export const hasAllRounds = (run) => isOver(run) && state.histories.get(run.id)?.endedAt === run.finished;

/** Until the user chooses a run, the page follows whichever is running, or else the latest. */
export function selectedRun() {
  const runs = state.runs ?? [];
  const chosen = runs.find((run) => run.id === state.chosenId);
  return chosen ?? runs.find((run) => run.state === "running") ?? runs[0];
}

let render = () => {};
let scheduled = false;

export function onChange(listener) {
  render = listener;
}

export function changed() {
  if (scheduled) return;
  scheduled = true;
  requestAnimationFrame(() => {
    scheduled = false;
    render();
  });
}
