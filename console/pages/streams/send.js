// Sends events to a stream, or rows to a topic. A send that is repeated after a failure is stored once.

import { headerValue, request, scoped } from "../../lib/api.js";
import { useDraft } from "../../lib/draft.js";
import { counted } from "../../lib/format.js";
import { idempotencyKey } from "../../lib/idempotency.js";
import { refresh } from "../../lib/load.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { Check, Field, useSubmit } from "../../ui/form.js";
import { Card } from "../../ui/page.js";
import { Notice, Problem, isUncertain } from "../../ui/states.js";
import { toast } from "../../ui/toast.js";

const BLANK = { body: "", key: "", isBatch: false, isArray: false };

/** @typedef {{ content: string, idempotencyKey: string }} Attempt */

/** @returns {Promise<File | undefined>} */
async function chooseFile() {
  const input = Object.assign(document.createElement("input"), { type: "file" });
  await new Promise((resolve) => {
    for (const type of ["change", "cancel"]) input.addEventListener(type, resolve);
    input.click();
  });
  return input.files?.[0];
}

/** @param {{ id: string, isTopic: boolean }} props */
export function Send({ id, isTopic }) {
  const [form, setForm] = useDraft(`send/${id}`, BLANK);
  // The last send that the server has not confirmed is a draft too, so that its key outlasts a reload.
  const [unconfirmed, setUnconfirmed] = useDraft(`send/${id}/unconfirmed`, /** @type {Attempt | null} */ (null));
  /** @type {(name: keyof BLANK) => (value: string | boolean) => void} */
  const change = (name) => (value) => setForm((last) => ({ ...last, [name]: value }));

  /** @type {(body: string | File, asLines: boolean) => Promise<void>} */
  async function send(body, asLines) {
    const action = form.isArray ? "/batch?format=json-array" : asLines ? "/batch" : "";
    const url = isTopic ? scoped`/v0/topics/${id}/events` : scoped`/streams/${id}` + action;
    const named = typeof body === "string" ? body : [body.name, body.size, body.lastModified];
    const content = JSON.stringify([url, form.key, named]);
    const attempt = unconfirmed?.content === content ? unconfirmed : { content, idempotencyKey: idempotencyKey() };
    setUnconfirmed(attempt);
    const headers = {
      "Idempotency-Key": attempt.idempotencyKey,
      ...(form.key && { "X-Event-Key": headerValue(form.key) }),
    };
    const reply = await request("POST", url, { body, headers });
    const { events = 1 } = JSON.parse((await reply.text()) || "{}");
    setUnconfirmed(null);
    const sent = counted(events, "event");
    const isRepeat = reply.headers.has("Idempotent-Replayed");
    toast(isRepeat ? `The earlier try had stored ${sent}, so nothing was added.` : `Sent ${sent}.`);
    refresh();
  }
  const { busy, error, submit } = useSubmit(() => send(form.body, form.isBatch));

  async function sendFile() {
    const file = await chooseFile();
    if (file) await send(file, true);
  }

  return html`<${Card} title="Send">
    <form class="stack padded" onSubmit=${submit}>
      <${Field}
        label="Body"
        type="textarea"
        rows="4"
        required
        value=${form.body}
        onChange=${change("body")}
        hint=${isTopic ? "A JSON object, a list of them, or one on each line" : undefined}
      />
      <${Field} label="Key" value=${form.key} onChange=${change("key")} placeholder="Optional" />
      ${!isTopic && html`<${Check} label="One event for each line" checked=${form.isBatch} onChange=${change("isBatch")} />`}
      ${!isTopic && html`<${Check} label="Split a JSON array into its items" checked=${form.isArray} onChange=${change("isArray")} />`}
      ${
        isUncertain(error)
          ? html`<${Notice} tone="warn"
              >No answer came, so this may or may not have been stored. Send it again unchanged, and it is stored only
              once.<//
            >`
          : html`<${Problem} error=${error} />`
      }
      <div class="row">
        <${Button} label="Send" icon="send" look="primary" needs="writer" busy=${busy} />
        <${Button} label="Send a file's lines" icon="upload" needs="writer" run=${sendFile} />
      </div>
    </form>
  <//>`;
}
