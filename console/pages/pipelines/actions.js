// The buttons that start, pause and stop a connector.

import { api, scoped } from "../../lib/api.js";
import { readDraft, writeDraft } from "../../lib/draft.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { askToStart } from "../../ui/unsaved.js";
import { draftKey, editable, lostSecrets, saveDraft, unsavedKeys } from "./edits.js";
import { findClass, readClasses } from "./stages.js";

/** Asks first if its form has unsaved edits. @param {Connector} connector */
async function start(connector) {
  const [url, key] = [scoped`/v0/connectors/${connector.id}`, draftKey(connector)];
  const connectorClass = readDraft(key) && findClass(await readClasses(), connector.className);
  const keys = unsavedKeys(connector, connectorClass);
  if (!keys.length) return api.put(`${url}/start`);
  askToStart({
    name: connector.name,
    noun: "settings",
    text: `These changes are not saved: ${keys.join(", ")}. ${lostSecrets(readDraft(key))}`,
    async save() {
      // A connector that has failed still counts as started, and so can't be changed.
      /** @type {Connector} */
      const { settings } = await (connector.state === "FAILED" ? api.put(`${url}/stop`) : api.get(url));
      await saveDraft(connectorClass, editable(connectorClass, settings), key, connector.id);
    },
    discard: () => writeDraft(key, undefined),
    start: () => api.put(`${url}/start`),
  });
}

/** @type {(connector: Connector, label: "Start" | "Stop" | "Pause" | "Resume") => View} */
export function action(connector, label) {
  const verb = label.toLowerCase();
  const run = () => (label === "Start" ? start(connector) : api.put(scoped`/v0/connectors/${connector.id}/${verb}`));
  return html`<${Button} label=${label} icon=${label === "Resume" ? "start" : verb} needs="writer" run=${run} />`;
}

/** @param {{ connector: Connector }} props */
export const Switch = ({ connector }) => action(connector, connector.state ? "Stop" : "Start");
