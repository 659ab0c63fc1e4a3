// How to send events to an application's streams: from the console, with the command, and with curl.

import { api, scoped } from "../../lib/api.js";
import { useLoad } from "../../lib/load.js";
import { link, route } from "../../lib/route.js";
import { session } from "../../lib/session.js";
import { html, useState } from "../../lib/view.js";
import { Card } from "../../ui/page.js";

const EXAMPLE = `'{"hello": "world"}'`;

/** Names of streams and namespaces have no character that a shell would need quoted. @param {string} stream */
function commands(stream) {
  const { namespace } = route.value;
  const place = `--url ${location.origin}${namespace === "default" ? "" : ` --namespace ${namespace}`}`;
  const token = session.value.user ? ' -H "Authorization: Bearer $TOKEN"' : "";
  return [
    ["With the command", `flowstead streams send ${stream} --event ${EXAMPLE} ${place}`],
    ["With curl", `curl${token} ${location.origin}${scoped`/streams/${stream}`} -d ${EXAMPLE}`],
  ];
}

/** @type {(command: string) => View} */
const words = (command) => command.split(" ").map((word, index) => [index > 0 && " ", html`<span>${word}</span>`]);

/** @param {{ url: string, isFlowing: boolean }} props `isFlowing` unless the application has flows and none runs */
export function SendHelp({ url, isFlowing }) {
  /** @type {Named[]} */
  const streams = useLoad(() => api.get(`${url}/streams`), [url]).data ?? [];
  const [chosen, setChosen] = useState("");
  const stream = (streams.find(({ name }) => name === chosen) ?? streams[0])?.name;
  if (!stream) return null;
  const { user } = session.value;
  const notes = [
    `The body of an event is any text or bytes; send what the readers of ${stream} expect.`,
    !isFlowing && "Events wait in the stream until a flow is started.",
    user &&
      `Log the command in first, with flowstead login ${user}. For curl, GET /token with your password gives a token.`,
  ];
  const choice = html`<select
    aria-label="Stream to send to"
    value=${stream}
    onInput=${(/** @type {Edit} */ event) => setChosen(event.currentTarget.value)}
  >
    ${streams.map(({ name }) => html`<option value=${name}>${name}</option>`)}
  </select>`;
  const tools = html`${streams.length > 1 && choice}<a href=${link(["streams", stream])}>Send from the console</a>`;
  return html`<${Card} title="Send events" tools=${tools} padded>
    <p class="muted">${notes.filter(Boolean).join(" ")}</p>
    <div class="halves">
      ${commands(stream).map(
        ([label, command]) =>
          html`<div class="field" role="group" aria-label=${label}>
            <small>${label}</small>
            <pre class="code command">${words(command)}</pre>
          </div>`,
      )}
    </div>
  <//>`;
}
