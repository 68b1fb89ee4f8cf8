// Signing in and out, and whether the cloud is answering.

import { byId, setText } from "../dom.js";
import { state } from "../state.js";
import { refresh, signOut } from "../sync.js";
import { keepToken } from "../token.js";

export function renderSession() {
  const { link, runs, tokenRefused } = state;
  const asking = link === "signed-out";
  const justAsked = asking && byId("sign-in").hidden;
  document.body.dataset.link = link;
  setText(byId("link"), { live: "Live", offline: "Reconnecting" }[link] ?? "");
  byId("loading").hidden = link !== "loading";
  byId("sign-in").hidden = !asking;
  for (const id of ["board", "new-run", "sign-out"]) byId(id).hidden = !runs;

  byId("offline").hidden = link !== "offline";
  const stale = runs ? " This is the last it said." : "";
  setText(byId("offline"), `The cloud is not answering.${stale} The page keeps trying by itself.`);

  setText(byId("token-error"), tokenRefused ? "The cloud does not accept this token." : "");
  byId("token").setAttribute("aria-invalid", tokenRefused);
  if (justAsked) {
    byId("run-dialog").close();
    byId("token").focus();
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // People paste the whole line that `tierfed up` prints.
  const given = byId("token").value.replace(/^\s*(export )?TIERFED_TOKEN=/, "").trim();
  if (!given) return byId("token").focus();
  keepToken(given, { remember: byId("remember").checked });
  byId("token").value = "";
  refresh();
});
byId("sign-out").addEventListener("click", () => signOut());
