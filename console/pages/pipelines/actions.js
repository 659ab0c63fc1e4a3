// The buttons that start, pause and stop a connector.

import { api, scoped } from "../../lib/api.js";
import { readDraft, writeDraft } from "../../lib/draft.js";
import { refresh } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { DialogForm, openDialog } from "../../ui/dialog.js";
import { Check } from "../../ui/form.js";
import { draftKey, editable, lostSecrets, saveDraft, unsavedKeys } from "./edits.js";
import { findClass, readClasses } from "./stages.js";

/** @param {{ connector: Connector, connectorClass: ConnectorClass, keys: string[] }} props */
function StartWithEdits({ connector, connectorClass, keys }) {
  const [discards, setDiscards] = useState(false);
  const [isSettled, setSettled] = useState(false);
  const [url, key] = [scoped`/v0/connectors/${connector.id}`, draftKey(connector)];
  async function run() {
    if (!isSettled) {
      if (discards) writeDraft(key, undefined);
      else {
        // A connector that has failed still counts as started, and so can't be changed.
        /** @type {Connector} */
        const { settings } = await (connector.state === "FAILED" ? api.put(`${url}/stop`) : api.get(url));
        await saveDraft(connectorClass, editable(connectorClass, settings), key, connector.id);
      }
      setSettled(true);
      refresh();
    }
    await api.put(`${url}/start`);
  }
  const text = isSettled
    ? `The changes have been ${discards ? "discarded" : "saved"}.`
    : `These changes are not saved: ${keys.join(", ")}. ${lostSecrets(readDraft(key) ?? {})}`;
  return html`<${DialogForm}
    title=${`Start ${connector.name}?`}
    text=${text}
    verb=${isSettled ? "Start" : discards ? "Discard and start" : "Save and start"}
    run=${run}
  >
    ${!isSettled && html`<${Check} label="Discard them, and start with the saved settings" checked=${discards} onChange=${setDiscards} />`}
  <//>`;
}

/** Asks first if its form has unsaved edits. @param {Connector} connector */
async function start(connector) {
  const url = scoped`/v0/connectors/${connector.id}/start`;
  const connectorClass = readDraft(draftKey(connector)) && findClass(await readClasses(), connector.className);
  const keys = unsavedKeys(connector, connectorClass);
  if (!keys.length) return api.put(url);
  openDialog(
    `Start ${connector.name}?`,
    html`<${StartWithEdits} connector=${connector} connectorClass=${connectorClass} keys=${keys} />`,
  );
}

/** @type {(connector: Connector, label: "Start" | "Stop" | "Pause" | "Resume") => View} */
export function action(connector, label) {
  const verb = label.toLowerCase();
  const run = () => (label === "Start" ? start(connector) : api.put(scoped`/v0/connectors/${connector.id}/${verb}`));
  return html`<${Button} label=${label} icon=${label === "Resume" ? "start" : verb} needs="writer" run=${run} />`;
}

/** @param {{ connector: Connector }} props */
export const Switch = ({ connector }) => action(connector, connector.state ? "Stop" : "Start");
