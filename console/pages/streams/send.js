// Sends events to a stream, or rows to a topic.

import { api, headerValue, scoped } from "../../lib/api.js";
import { counted } from "../../lib/format.js";
import { refresh } from "../../lib/load.js";
import { html, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Check, Field, useSubmit } from "../../ui/form.js";
import { Card } from "../../ui/page.js";
import { Problem } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";

/** @param {{ id: string, isTopic: boolean }} props */
export function Send({ id, isTopic }) {
  const [[key, setKey], [isBatch, setBatch]] = [useState(""), useState(false)];
  const [isArray, setArray] = useState(false);

  /** @type {(body: string | Blob, asLines: boolean) => Promise<void>} */
  async function send(body, asLines) {
    const action = isArray ? "/batch?format=json-array" : asLines ? "/batch" : "";
    const url = isTopic ? scoped`/v0/topics/${id}/events` : scoped`/streams/${id}` + action;
    const { events = 1 } = await api.post(url, { body, headers: key ? { "X-Event-Key": headerValue(key) } : {} });
    toast(`Sent ${counted(events, "event")}.`);
    refresh();
  }
  const { busy, error, submit } = useSubmit(({ body }) => send(body, isBatch));

  async function sendFile() {
    const input = Object.assign(document.createElement("input"), { type: "file" });
    await new Promise((resolve) => {
      for (const type of ["change", "cancel"]) input.addEventListener(type, resolve);
      input.click();
    });
    if (input.files?.[0]) await send(input.files[0], true);
  }

  return html`<${Card} title="Send">
    <form class="stack padded" onSubmit=${submit}>
      <${Field}
        label="Body"
        name="body"
        type="textarea"
        rows="4"
        required
        hint=${isTopic ? "A JSON object, a list of them, or one on each line" : undefined}
      />
      <${Field} label="Key" value=${key} onChange=${setKey} placeholder="Optional" />
      ${!isTopic && html`<${Check} label="One event for each line" checked=${isBatch} onChange=${setBatch} />`}
      ${!isTopic && html`<${Check} label="Split a JSON array into its items" checked=${isArray} onChange=${setArray} />`}
      <${Problem} error=${error} />
      <div class="row">
        <${Button} label="Send" icon="send" look="primary" needs="writer" busy=${busy} />
        <${Button} label="Send a file's lines" icon="upload" needs="writer" run=${sendFile} />
      </div>
    </form>
  <//>`;
}
