// Deploying a file, dropped anywhere on the console or chosen with a button.

import { route } from "../lib/route.js";
import { refusal } from "../lib/session.js";
import { Store, useStore } from "../lib/store.js";
import { html, useLayoutEffect, useState } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { isDialogInUse } from "../ui/dialog.js";
import { Empty, explain } from "../ui/states.js";
import { toast } from "../ui/toast.js";
import { deployFile } from "./release.js";

/** The name of the file that is on its way. */
const underWay = new Store("");

/** @param {File} file */
async function deploy(file) {
  const refused = refusal("writer");
  if (refused) return toast(explain(refused), "bad");
  if (underWay.value || isDialogInUse()) {
    const other = underWay.value ? `Wait for ${underWay.value}` : "Finish the open dialog";
    return toast(`${file.name} was not deployed. ${other}, and then try again.`, "bad");
  }
  underWay.set(file.name);
  await deployFile(file).finally(() => underWay.set(""));
}

export function chooseAndDeploy() {
  const input = Object.assign(document.createElement("input"), { type: "file", accept: ".js,.mjs,.zip" });
  input.addEventListener("change", () => input.files?.[0] && deploy(input.files[0]));
  input.click();
}

/** @param {{ label?: string, look?: string }} props */
export const DeployButton = ({ label = "Deploy", look = "primary" }) =>
  html`<${Button} label=${label} icon="upload" look=${look} needs="writer" run=${chooseAndDeploy} />`;

export const NoApps = () =>
  html`<${Empty}
    icon="upload"
    title="Deploy your first application"
    text="Drop an app.js or a zip anywhere on this page. To begin a new application, run:"
    command="flowstead new my-app"
  >
    <${DeployButton} label="Choose a file" />
  <//>`;

/** @param {DataTransfer} transfer */
function receive({ files, items }) {
  if (files.length === 1 && !items[0].webkitGetAsEntry()?.isDirectory) deploy(files[0]);
  else toast("Drop one file: a module, or a zip of the application's folder.", "bad");
}

export function DropTarget() {
  // Each element that the pointer crosses is entered before the last is left.
  const [depth, setDepth] = useState(0);
  const name = useStore(underWay);
  useLayoutEffect(() => {
    const listening = new AbortController();
    /** @param {DragEvent} event */
    function handle(event) {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      if (event.type === "dragenter") setDepth((depth) => depth + 1);
      if (event.type === "dragleave") setDepth((depth) => Math.max(0, depth - 1));
      if (event.type !== "drop") return;
      setDepth(0);
      receive(event.dataTransfer);
    }
    for (const type of /** @type {const} */ (["dragenter", "dragover", "dragleave", "drop"])) {
      addEventListener(type, handle, { signal: listening.signal });
    }
    return () => listening.abort();
  }, []);
  if (!depth && !name) return null;
  const title = name ? `Deploying ${name}…` : `Drop to deploy to ${route.value.namespace}`;
  return html`<div class="drop" role="status"><${Empty} icon="upload" title=${title} /></div>`;
}
