// Deploying a file, dropped anywhere on the console or chosen with a button.

import { ApiError, api, headerValue, path, scoped } from "../lib/api.js";
import { refresh } from "../lib/load.js";
import { go, link, route } from "../lib/route.js";
import { refusal } from "../lib/session.js";
import { Store, useStore } from "../lib/store.js";
import { html, useLayoutEffect, useState } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { ask, closeDialog, openDialog } from "../ui/dialog.js";
import { Empty, Problem, explain } from "../ui/states.js";
import { toast } from "../ui/toast.js";

/** The name of the file that is on its way. */
const underWay = new Store("");

/** A deploy's answer does not name its application. @type {(url: string) => Promise<string | undefined>} */
async function lastDeployed(url) {
  /** @type {App[]} */
  const apps = await api.get(url);
  const times = await Promise.all(
    apps.map(async ({ name }) => (await api.get(url + path`/${name}/versions`))[0]?.deployed ?? 0),
  );
  return apps[times.indexOf(Math.max(...times))]?.name;
}

/** @type {(file: File, restarts: boolean) => Promise<void>} */
async function send(file, restarts) {
  const [url, { namespace }] = [scoped`/apps`, route.value];
  const headers = { "X-Archive-Name": headerValue(file.name) };
  await api.post(url, { body: file, headers, query: { restart: restarts ? "true" : null } });
  const name = await lastDeployed(url).catch(() => undefined);
  toast(`${restarts ? "Upgraded" : "Deployed"} ${name ?? file.name}.`);
  go(link(name ? ["apps", name] : ["apps"], {}, namespace));
  refresh();
}

/** @type {(file: File, error: unknown) => void} */
function showFailure(file, error) {
  const title = `${file.name} was not deployed`;
  openDialog(
    title,
    html`<div class="stack padded">
      <h2>${title}</h2>
      <${Problem} error=${error} />
      <p class="muted">
        An application is one JavaScript module, or a zip with app.js in it. Mend the file and drop it again.
      </p>
      <div class="row end"><${Button} label="Close" run=${closeDialog} /></div>
    </div>`,
  );
}

/** @param {File} file */
async function deploy(file) {
  const refused = refusal("writer");
  if (refused) return toast(explain(refused), "bad");
  underWay.set(file.name);
  try {
    await send(file, false);
  } catch (error) {
    if (!(error instanceof ApiError && error.status === 409 && error.message.includes("restart=true"))) {
      return showFailure(file, error);
    }
    ask({
      title: "Upgrade the running application?",
      text: `${file.name} replaces an application that is running. The new version is tried first, and its programs then go on from where they were.`,
      verb: "Upgrade",
      run: () => send(file, true),
    });
  } finally {
    underWay.set("");
  }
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
