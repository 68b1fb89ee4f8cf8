// All that the page knows. Views read it; whoever changes it calls `changed`.

export const state = {
  /** "loading", "live", "offline" or "signed-out". */
  link: "loading",
  tokenRefused: false,
  /** Newest first and without histories; null until the cloud has answered. */
  runs: null,
  edges: [],
  selectedId: null,
  /** By run id: `{rounds, endedAt}`, the latter being the run's `finished` once all are here. */
  histories: new Map(),
  /** By run id: whether the user ticked it or unticked it. */
  ticked: new Map(),
};

export const isOver = (run) => run.state !== "pending" && run.state !== "running";
export const roundsOf = (run) => state.histories.get(run.id)?.rounds ?? [];
export const hasAllRounds = (run) => isOver(run) && state.histories.get(run.id)?.endedAt === run.finished;
export const selectedRun = () => state.runs?.find((run) => run.id === state.selectedId);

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
